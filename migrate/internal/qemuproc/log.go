package qemuproc

import (
	"io"
	"os"
	"strings"
)

const (
	maxLogRead    = 1 << 20
	migrationLine = ": initiating migration\n"
)

// LogPath returns where libvirt logs a domain's starts, migrations and ends.
func LogPath(domain string) string { return "/var/log/libvirt/qemu/" + domain + ".log" }

// NoteMigration remembers the log's line that began the migration under way.
func (p *Process) NoteMigration() { p.Line = lastMigration(p.readLog()) }

// EndedByMigration reports whether libvirt ended QEMU as the close of that migration.
func (p Process) EndedByMigration() bool { return endedByMigration(p.readLog(), p.Line) }

// LogSize is where what QEMU says from now on begins.
func (p Process) LogSize() int64 {
	stat, err := os.Stat(p.Log)
	if err != nil {
		return 0
	}
	return stat.Size()
}

// LogTail returns the last lines of the log that follow its given size, as one line.
func (p Process) LogTail(logSize int64) string {
	log := p.readLog()
	if added := p.LogSize() - logSize; added >= 0 { // Otherwise the log has been rotated.
		log = log[max(0, int64(len(log))-added):]
	}
	return lastLines(log)
}

func lastLines(log string) string {
	const mostLines, mostBytes = 5, 1000
	lines := strings.FieldsFunc(log, func(r rune) bool { return r == '\n' })
	tail := strings.Join(lines[max(0, len(lines)-mostLines):], " | ")
	return strings.ToValidUTF8(tail[max(0, len(tail)-mostBytes):], "")
}

func (p Process) readLog() string {
	file, err := os.Open(p.Log)
	if err != nil {
		return ""
	}
	defer file.Close()
	// A log that cannot be read proves nothing, like one that is empty.
	size, _ := file.Seek(0, io.SeekEnd)
	text, _ := io.ReadAll(io.NewSectionReader(file, max(0, size-maxLogRead), maxLogRead))
	return string(text)
}

// lastMigration returns the log's latest line about a migration, with its time.
func lastMigration(log string) string {
	end := strings.LastIndex(log, migrationLine)
	if end < 0 {
		return ""
	}
	start := strings.LastIndexByte(log[:end], '\n') + 1
	return log[start : end+len(migrationLine)]
}

// endedByMigration relies on libvirt logging the reason before it kills QEMU.
func endedByMigration(log, line string) bool {
	_, after, found := strings.Cut(log, line)
	if line == "" || !found {
		return false
	}
	between, reason, ended := strings.Cut(after, ": shutting down, reason=")
	return ended && strings.HasPrefix(reason, "migrated\n") && !strings.Contains(between, migrationLine)
}
