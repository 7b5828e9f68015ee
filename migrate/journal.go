package migrate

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
	"handoff/storage"
)

// A journal is the state directory, seen as one file for each unsettled handoff.
type journal string

// A heading says which handoff a record is of. It never changes.
type heading struct {
	ID      string    `json:"id"`
	Domain  string    `json:"domain"`
	UUID    string    `json:"uuid"`
	Peer    string    `json:"peer"`
	Started time.Time `json:"started"`
}

var validID = regexp.MustCompile(`^[0-9a-f]{16}$`)

func newID() string {
	var id [8]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}

func (h heading) isNamed(key string) bool { return key == h.ID || key == h.Domain || key == h.UUID }

// logger puts names in fields, which logrus quotes.
func (h heading) logger(log logrus.FieldLogger) logrus.FieldLogger {
	return log.WithFields(logrus.Fields{"handoff": h.ID, "domain": h.Domain, "peer": h.Peer})
}

type departureRecord struct {
	heading
	State      commit.SourceState `json:"state"`
	QEMU       process            `json:"qemu"`
	WasRunning bool               `json:"was_running"`
	// Mirrors were left to the libvirtd of this process ID to end.
	Mirrors  []virt.Mirror `json:"mirrors,omitempty"`
	Libvirtd int           `json:"libvirtd,omitempty"`
	// LeftBehind are the disks of which the destination has its own copy.
	LeftBehind []string `json:"left_behind,omitempty"`
}

func (departureRecord) FormatVersion() int { return 1 }

type arrivalRecord struct {
	heading
	State        commit.DestinationState `json:"state"`
	Replacements []storage.Replacement   `json:"replacements,omitempty"`
	// StartsTracking means that the domain was not tracked here before.
	StartsTracking bool `json:"starts_tracking,omitempty"`
	KeepsMemory    bool `json:"keeps_memory,omitempty"`
	// Defines means that Finish stores a definition, in place of FormerXML.
	Defines     bool   `json:"defines,omitempty"`
	FormerXML   string `json:"former_xml,omitempty"`
	LeavePaused bool   `json:"leave_paused,omitempty"`

	// Boot is the host's, and is absent from a record whose replacements have no identities.
	Boot string `json:"boot,omitempty"`
	// QEMU is the one that was started for the guest.
	QEMU *process `json:"qemu,omitempty"`
	// DefinedDigest is of the definition that Finish stored.
	DefinedDigest string         `json:"defined_digest,omitempty"`
	Borrowed      []borrowedFile `json:"borrowed,omitempty"`
}

func (arrivalRecord) FormatVersion() int { return 1 }

func (j journal) departurePath(id string) string {
	return filepath.Join(string(j), "journal", "out-"+id+".json")
}

func (j journal) arrivalPath(id string) string {
	return filepath.Join(string(j), "journal", "in-"+id+".json")
}

func (j journal) load() ([]departureRecord, []arrivalRecord, error) {
	departures, outErr := durable.LoadAll[departureRecord](j.departurePath("*"))
	arrivals, inErr := durable.LoadAll[arrivalRecord](j.arrivalPath("*"))
	return departures, arrivals, errors.Join(outErr, inErr)
}

// CheckStart fails if starting a domain here could run it twice, or on half a
// disk. It needs only the journal, and so works while the daemon is down.
func CheckStart(stateDir, domain string) error {
	departures, arrivals, _ := journal(stateDir).load() // an unreadable record names no domain
	var blocking heading
	for _, d := range departures {
		if d.UUID == domain && d.State.Offered && d.State.Outcome != commit.Stay {
			blocking = d.heading
		}
	}
	for _, a := range arrivals {
		if a.UUID == domain && !a.State.Done && a.State.Outcome != commit.Move {
			blocking = a.heading
		}
	}
	if blocking.ID == "" {
		return nil
	}
	return fmt.Errorf("handoff %s of this domain with peer %s is not settled; see `handoff status`", blocking.ID, blocking.Peer)
}
