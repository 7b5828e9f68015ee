// Package qemuproc is what we read of a domain's QEMU without libvirt's API: whether it
// lives, why it ended, its memory and its sockets.
package qemuproc

import (
	"encoding/xml"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/procfs"

	"handoff/internal/boot"
)

// A Process is a domain's QEMU, in a form that still tells its fate after a crash.
type Process struct {
	PID int `json:"pid"`
	// Birth is the boot's ID and the process's start time, which tell it from any later process with that ID.
	Birth string `json:"birth"`
	// Log is libvirt's log of the domain, in which Line began this migration.
	Log  string `json:"log"`
	Line string `json:"line,omitempty"`
}

// StatusDir has libvirt's record of each running domain. Only tests change it.
var StatusDir = "/run/libvirt/qemu"

// Find reads libvirt's record of a running domain, as its API has no call for this.
func Find(domain string) (Process, error) {
	var status struct {
		PID int `xml:"pid,attr"`
	}
	text, _ := os.ReadFile(StatusDir + "/" + domain + ".xml") // If it is missing, parsing fails.
	err := xml.Unmarshal(text, &status)
	p := Process{PID: status.PID, Birth: birthOf(status.PID), Log: LogPath(domain)}
	if err != nil || p.Birth == "" {
		return p, fmt.Errorf("cannot find the QEMU process of domain %q; "+
			"the daemon must share libvirt's /run and process IDs", domain)
	}
	return p, nil
}

// birthOf returns "" for a process that has ended.
func birthOf(pid int) string {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return ""
	}
	stat, err := process.Stat()
	// Until its last thread has gone, a process still locks its disks.
	if err != nil || stat.State == "Z" && stat.NumThreads == 1 {
		return ""
	}
	return fmt.Sprint(boot.ID(), "/", stat.Starttime)
}

// Lives reports whether this very process is still there.
func (p Process) Lives() bool { return birthOf(p.PID) == p.Birth }

// HasEnded reports whether the process will never run again. The kernel may take seconds more
// to free a large guest's memory, and until then it Lives.
func (p Process) HasEnded() bool {
	const exiting = 0x4 // QEMU's first thread exits only with all the others.
	process, err := procfs.NewProc(p.PID)
	if err != nil {
		return !p.Lives()
	}
	stat, err := process.Stat()
	return err == nil && stat.Flags&exiting != 0 || !p.Lives()
}

// Is reports whether both are the same process.
func (p Process) Is(other Process) bool { return p.PID == other.PID && p.Birth == other.Birth }

// Started is for a process of this boot.
func (p Process) Started() time.Time {
	const tick = 10 * time.Millisecond // USER_HZ is 100 wherever libvirt runs.
	_, text, _ := strings.Cut(p.Birth, "/")
	ticks, _ := strconv.ParseInt(text, 10, 64) // The kernel wrote it.
	return boot.Time().Add(time.Duration(ticks) * tick)
}
