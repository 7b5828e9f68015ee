package migrate

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"handoff/internal/boot"

	"golang.org/x/sys/unix"
)

// A process is a domain's QEMU, in a form that still tells its fate after a crash.
type process struct {
	PID int `json:"pid"`
	// Birth tells it from any later process with that ID.
	Birth string `json:"birth"`
	// Log is libvirt's log of the domain, in which Line began this migration.
	Log  string `json:"log"`
	Line string `json:"line,omitempty"`
}

const maxLogRead = 1 << 20

// findQEMU reads libvirt's record of a running domain, as its API has no call for this.
func findQEMU(domain string) (process, error) {
	var status struct {
		PID int `xml:"pid,attr"`
	}
	text, _ := os.ReadFile("/run/libvirt/qemu/" + domain + ".xml")
	err := xml.Unmarshal(text, &status)
	p := process{PID: status.PID, Birth: birthOf(status.PID), Log: logOf(domain)}
	if err != nil || p.Birth == "" {
		return p, fmt.Errorf("cannot find the QEMU process of domain %q; the daemon must share libvirt's /run and process IDs", domain)
	}
	return p, nil
}

func logOf(domain string) string { return "/var/log/libvirt/qemu/" + domain + ".log" }

// birthOf returns "" for a process that has ended.
func birthOf(pid int) string {
	const state, threads, startTime = 0, 17, 19 // counted from after the command's name
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	// Until its last thread has gone, a process still locks its disks.
	if len(fields) <= startTime || fields[state] == "Z" && fields[threads] == "1" {
		return ""
	}
	return boot.ID() + "/" + fields[startTime]
}

func (p process) lives() bool { return birthOf(p.PID) == p.Birth }

func (p process) is(other process) bool { return p.PID == other.PID && p.Birth == other.Birth }

// started is for a process of this boot.
func (p process) started() time.Time {
	const tick = 10 * time.Millisecond // USER_HZ is 100 wherever libvirt runs.
	_, text, _ := strings.Cut(p.Birth, "/")
	ticks, _ := strconv.ParseInt(text, 10, 64) // The kernel wrote it.
	return boot.Time().Add(time.Duration(ticks) * tick)
}

// descriptorOf returns the process's number for the socket with this inode, or -1.
func (p process) descriptorOf(socket string) int {
	dir := fmt.Sprintf("/proc/%d/fd/", p.PID)
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if target, _ := os.Readlink(dir + entry.Name()); target == "socket:["+socket+"]" {
			number, _ := strconv.Atoi(entry.Name())
			return number
		}
	}
	return -1
}

// limitBuffer borrows one of the process's sockets for a moment, where the kernel lets it.
func (p process) limitBuffer(socket string, option, size int) {
	handle, err := unix.PidfdOpen(p.PID, 0)
	if err != nil {
		return
	}
	defer unix.Close(handle)
	if borrowed, err := unix.PidfdGetfd(handle, p.descriptorOf(socket), 0); err == nil {
		_ = unix.SetsockoptInt(borrowed, unix.SOL_SOCKET, option, size)
		unix.Close(borrowed)
	}
}

func (p process) readLog() string {
	file, err := os.Open(p.Log)
	if err != nil {
		return ""
	}
	defer file.Close()
	size, _ := file.Seek(0, io.SeekEnd)
	text, _ := io.ReadAll(io.NewSectionReader(file, max(0, size-maxLogRead), maxLogRead))
	return string(text)
}

const migrationLine = ": initiating migration\n"

// lastMigration returns the log's latest line about a migration, with its time.
func lastMigration(log string) string {
	end := strings.LastIndex(log, migrationLine)
	if end < 0 {
		return ""
	}
	return log[strings.LastIndexByte(log[:end], '\n')+1 : end+len(migrationLine)]
}

// endedByMigration reports whether libvirt ended QEMU as the close of the migration
// that the given line began. libvirt logs the reason before it kills.
func endedByMigration(log, line string) bool {
	_, after, found := strings.Cut(log, line)
	between, reason, ended := strings.Cut(after, ": shutting down, reason=")
	return line != "" && found && ended && strings.HasPrefix(reason, "migrated\n") && !strings.Contains(between, migrationLine)
}
