// Package journal keeps one file for each handoff that is not settled, so that a daemon
// that restarts can settle it.
package journal

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/durable"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/internal/decoy"
	"handoff/migrate/internal/qemuproc"
	"handoff/storage"
)

// A Journal is the state directory that holds it.
type Journal string

// A Handoff says which handoff a record is of. It never changes.
type Handoff struct {
	ID      string    `json:"id"`
	Domain  string    `json:"domain"`
	UUID    string    `json:"uuid"`
	Peer    string    `json:"peer"`
	Started time.Time `json:"started"`
}

var idForm = regexp.MustCompile(`^[0-9a-f]{16}$`)

// NewID returns the ID for a new handoff.
func NewID() string {
	var id [8]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}

// IsID reports whether text has the form of an ID, and so is safe as a file name.
func IsID(text string) bool { return idForm.MatchString(text) }

// IsNamed reports whether an operator means this handoff.
func (h Handoff) IsNamed(key string) bool { return key == h.ID || key == h.Domain || key == h.UUID }

// Logger puts names in fields, which logrus quotes.
func (h Handoff) Logger(log logrus.FieldLogger) logrus.FieldLogger {
	return log.WithFields(logrus.Fields{"handoff": h.ID, "domain": h.Domain, "peer": h.Peer})
}

// An Outgoing record is the source's.
type Outgoing struct {
	Handoff
	State      commit.SourceState `json:"state"`
	QEMU       qemuproc.Process   `json:"qemu"`
	WasRunning bool               `json:"was_running"`
	// Mirrors were left to the libvirtd of this process ID to end.
	Mirrors  []virt.Mirror `json:"mirrors,omitempty"`
	Libvirtd int           `json:"libvirtd,omitempty"`
	// LeftBehind are the disks of which the destination has its own copy.
	LeftBehind []string `json:"left_behind,omitempty"`
	// IsStopped means that the guest is shut off, and has no QEMU. If it moves, we remove its definition, unless KeepsSource.
	IsStopped   bool `json:"stopped,omitempty"`
	KeepsSource bool `json:"keeps_source,omitempty"`
}

// FormatVersion implements durable.Record.
func (Outgoing) FormatVersion() int { return 1 }

// An Incoming record is the destination's.
type Incoming struct {
	Handoff
	State        commit.DestinationState `json:"state"`
	Replacements []storage.Replacement   `json:"replacements,omitempty"`
	// StartsTracking means that the domain was not tracked here before.
	StartsTracking bool `json:"starts_tracking,omitempty"`
	KeepsMemory    bool `json:"keeps_memory,omitempty"`
	Autostarts     bool `json:"autostarts,omitempty"`
	IsTethered     bool `json:"tethered,omitempty"`
	// IsStopped means that the guest comes shut off.
	IsStopped bool         `json:"stopped,omitempty"`
	Records   virt.Records `json:"records,omitzero"`
	// EndsTether names the tether's record here, if the guest is coming home.
	EndsTether string `json:"ends_tether,omitempty"`
	// Defines means that Finish stores a definition, in place of FormerXML.
	Defines     bool   `json:"defines,omitempty"`
	FormerXML   string `json:"former_xml,omitempty"`
	LeavePaused bool   `json:"leave_paused,omitempty"`

	// Boot is the host's, and is absent from a record whose replacements have no identities.
	Boot string `json:"boot,omitempty"`
	// QEMU is the one that was started for the guest.
	QEMU *qemuproc.Process `json:"qemu,omitempty"`
	// DefinedDigest is of the definition that Finish stored.
	DefinedDigest string       `json:"defined_digest,omitempty"`
	Borrowed      []decoy.File `json:"borrowed,omitempty"`
	// FilledInPlace are the targets that an operator prepared. A failure leaves them as they are.
	FilledInPlace []string `json:"filled_in_place,omitempty"`
}

// FormatVersion implements durable.Record.
func (Incoming) FormatVersion() int { return 1 }

// OutgoingPath returns the file of a source's record.
func (j Journal) OutgoingPath(id string) string {
	return filepath.Join(string(j), "journal", "out-"+id+".json")
}

// IncomingPath returns the file of a destination's record.
func (j Journal) IncomingPath(id string) string {
	return filepath.Join(string(j), "journal", "in-"+id+".json")
}

// Load returns the records that it could read, along with the errors of the others.
func (j Journal) Load() ([]Outgoing, []Incoming, error) {
	outgoing, outgoingErr := durable.LoadAll[Outgoing](j.OutgoingPath("*"))
	incoming, incomingErr := durable.LoadAll[Incoming](j.IncomingPath("*"))
	return outgoing, incoming, errors.Join(outgoingErr, incomingErr)
}

// CheckStart fails if starting a domain here could run it twice, or on half a disk.
func (j Journal) CheckStart(uuid string) error {
	outgoing, incoming, _ := j.Load() // A record that cannot be read names no domain.
	var blocking Handoff
	for _, record := range outgoing {
		if record.UUID == uuid && record.State.Offered && record.State.Outcome != commit.Stay {
			blocking = record.Handoff
		}
	}
	for _, record := range incoming {
		if record.UUID == uuid && !record.State.Done && record.State.Outcome != commit.Move {
			blocking = record.Handoff
		}
	}
	if blocking.ID == "" {
		return nil
	}
	return fmt.Errorf("handoff %s of this domain with peer %s is not settled; see `handoff status`", blocking.ID, blocking.Peer)
}

// CheckReturn fails while this host has yet to remove the definition of a guest that left it shut off. That
// would take the definition of the returning guest.
func (j Journal) CheckReturn(uuid string) error {
	outgoing, _, _ := j.Load() // A record that cannot be read names no domain.
	for _, record := range outgoing {
		if record.UUID == uuid && record.IsStopped && !record.State.Restored {
			return fmt.Errorf("handoff %s, which took this guest from there, is not settled; see `handoff status` there", record.ID)
		}
	}
	return nil
}
