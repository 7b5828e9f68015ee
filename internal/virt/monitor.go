package virt

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"
)

// A Mirror is a disk that libvirt has QEMU copy during a migration.
type Mirror struct {
	Target string `json:"target"`
	// Job is QEMU's name for the copy.
	Job string `json:"job"`
}

type monitorArguments struct {
	Device string `json:"device,omitempty"`
	ID     string `json:"id,omitempty"`
	Node   string `json:"node-name,omitempty"`
	State  string `json:"state,omitempty"`
	URI    string `json:"uri,omitempty"`
	Force  bool   `json:"force,omitempty"`

	// These are for bitmaps and their exports.
	BitmapNode  string   `json:"node,omitempty"`
	Name        string   `json:"name,omitempty"`
	Target      string   `json:"target,omitempty"`
	Type        string   `json:"type,omitempty"`
	Granularity int64    `json:"granularity,omitempty"`
	Disabled    bool     `json:"disabled,omitempty"`
	Flat        bool     `json:"flat,omitempty"`
	Bitmaps     []string `json:"bitmaps,omitempty"`
}

// monitor returns QEMU's answer, which may be a refusal.
func (d Domain) monitor(name string, arguments monitorArguments) (string, error) {
	command, err := json.Marshal(struct {
		Execute   string           `json:"execute"`
		Arguments monitorArguments `json:"arguments"`
	}{name, arguments})
	if err != nil {
		return "", err
	}
	return d.conn.api.QEMUDomainMonitorCommand(d.handle, string(command), 0)
}

// DropMirror removes what a libvirtd that died during a storage copy has forgotten in QEMU,
// and that would make every later copy fail. libvirt marks the domain as tainted for it.
func (d Domain) DropMirror(m Mirror) error {
	const tries, pause = 20, 50 * time.Millisecond
	node := "migration-" + m.Target
	for range tries {
		nodes, err := d.monitor("query-named-block-nodes", monitorArguments{})
		if err != nil || !strings.Contains(nodes, `"`+node+`-storage"`) {
			return err
		}
		// QEMU refuses each of these if it is too early or not needed.
		// The query above shows whether they have worked.
		_, _ = d.monitor("block-job-cancel", monitorArguments{Device: m.Job, Force: true})
		time.Sleep(pause)
		_, _ = d.monitor("job-dismiss", monitorArguments{ID: m.Job})
		_, _ = d.monitor("blockdev-del", monitorArguments{Node: node + "-format"})
		_, _ = d.monitor("blockdev-del", monitorArguments{Node: node + "-storage"})
	}
	return fmt.Errorf("QEMU still has libvirt's copy of disk %s, "+
		"so another will fail until the guest is restarted", m.Target)
}

// WakeCancelledMigration reports whether QEMU's migration was being cancelled, and has been
// told to go on with that. libvirt marks the domain as tainted for it.
func (d Domain) WakeCancelledMigration() bool {
	answer, err := d.monitor("migrate-continue", monitorArguments{State: "cancelling"})
	return err == nil && strings.Contains(answer, `"return"`)
}

// HasGivenUpMigration reports whether QEMU's latest migration is over, and has not moved the guest.
// libvirt marks the domain as tainted for it.
func (d Domain) HasGivenUpMigration() bool {
	var answer struct{ Return struct{ Status string } }
	text, err := d.monitor("query-migrate", monitorArguments{})
	if err != nil || json.Unmarshal([]byte(text), &answer) != nil {
		return false
	}
	return answer.Return.Status == "cancelled" || answer.Return.Status == "failed"
}

// ReportMigrationFailed has QEMU send the event of a failed migration, by starting one to a descriptor that it does
// not have. That leaves the guest as it is. libvirt marks the domain as tainted for it.
func (d Domain) ReportMigrationFailed() {
	_, _ = d.monitor("migrate", monitorArguments{URI: "fd:handoff-none"})
}

// Continue resumes the guest through QEMU's monitor, and has QEMU take back any image that it has given up. libvirt's
// own call refuses during a job, and for a guest that runs. libvirt marks the domain as tainted for this one.
func (d Domain) Continue() { _, _ = d.monitor("cont", monitorArguments{}) }
