package lab

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Logs returns parts of the host's logs and a list of its processes, to explain a failure.
func (h *Host) Logs() string {
	var text strings.Builder
	for _, pattern := range []string{"*.log", "libvirt/qemu/*.log"} {
		paths, _ := filepath.Glob(filepath.Join(h.lab, h.Name, "log", pattern))
		for _, path := range paths {
			content, _ := os.ReadFile(path)
			fmt.Fprintf(&text, "--- %s: %s\n%s\n", h.Name, filepath.Base(path), excerpt(filepath.Base(path), content))
		}
	}
	fmt.Fprintf(&text, "--- %s: processes\n%s\n", h.Name, h.processes())
	return text.String()
}

func excerpt(name string, log []byte) []byte {
	const long, short = 3000, 500
	switch {
	case strings.HasPrefix(name, "console-"): // A guest is quiet until it crashes, and names the cause first.
		return log[:min(len(log), long)]
	case name == "handoff.log":
		return log[max(0, len(log)-long):]
	}
	return log[max(0, len(log)-short):]
}

// processes says where in the kernel each one waits, since a program that hangs logs nothing.
// It leaves out their command lines, for which a reader may have to wait too.
func (h *Host) processes() string {
	var text strings.Builder
	directories, _ := filepath.Glob(h.Path("/proc/[0-9]*"))
	for _, directory := range directories {
		status, err := os.ReadFile(filepath.Join(directory, "status"))
		if err != nil {
			continue // It has ended.
		}
		for line := range strings.Lines(string(status)) {
			switch key, value, _ := strings.Cut(line, ":"); key {
			case "Name", "State", "Pid", "PPid":
				fmt.Fprintf(&text, "%s=%s ", key, strings.TrimSpace(value))
			}
		}
		wchan, _ := os.ReadFile(filepath.Join(directory, "wchan"))
		fmt.Fprintf(&text, "wchan=%s\n", wchan)
	}
	return text.String()
}
