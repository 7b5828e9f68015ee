// Package journal keeps one file for each handoff that is not settled, so that a daemon
// that restarts can settle it.
package journal

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"regexp"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/commit"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/internal/sharedfiles"
	"handoff/storage"
)

// A Journal is the state directory that holds it.
type Journal string

// A Handoff says which handoff a record is of. It never changes.
type Handoff struct {
	ID     string `json:"id"`
	Domain string `json:"domain"`
	UUID   string `json:"uuid"`
	Peer   string `json:"peer"`
	// PeerKey is absent from a record of 0.2.0 or earlier, and for a host that the CA vouches for.
	PeerKey link.Fingerprint `json:"peer_key,omitzero"`
	Started time.Time        `json:"started"`
}

// Other returns the host at the other end.
func (h Handoff) Other() ownership.Peer { return ownership.Peer{Name: h.Peer, Key: h.PeerKey} }

// NoteKey gives a record that lacks it the key of the peer that it names. It reports whether that was a change.
func (h *Handoff) NoteKey(settings *config.Config) bool {
	if h.PeerKey != (link.Fingerprint{}) {
		return false
	}
	h.PeerKey = ownership.PeerNamed(settings, h.Peer).Key
	return h.PeerKey != link.Fingerprint{}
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

// DraftName is that of a handoff's new image until it is put in place. No other file has it.
func DraftName(id string, layer int) string { return fmt.Sprintf(".handoff-%s-%d", id, layer) }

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
	// Mirrors are ended by the libvirtd that began them, whose process ID is Libvirtd. If that has gone, we end them.
	Mirrors  []virt.Mirror `json:"mirrors,omitempty"`
	Libvirtd int           `json:"libvirtd,omitempty"`
	// LeftBehind are the disks of which the destination has its own copy.
	LeftBehind []string `json:"left_behind,omitempty"`
	// IsStopped means that the guest is shut off, and has no QEMU. If it moves, we remove its definition,
	// unless KeepsSource.
	IsStopped   bool `json:"stopped,omitempty"`
	KeepsSource bool `json:"keeps_source,omitempty"`
	// Undefines means that the guest is to leave no definition here, whoever removes it.
	Undefines bool `json:"undefines,omitempty"`
}

// FormatVersion implements durable.Versioned.
func (Outgoing) FormatVersion() int { return 1 }

// An Incoming record is the destination's.
type Incoming struct {
	Handoff
	State        commit.DestinationState `json:"state"`
	Replacements []storage.Replacement   `json:"replacements,omitempty"`
	// Drafts and DraftDirectories are the files and directories that are about to be made. Once they have been,
	// Replacements lists them instead.
	Drafts           []string `json:"drafts,omitempty"`
	DraftDirectories []string `json:"draft_directories,omitempty"`
	// StartsTracking means that the domain was not tracked here before.
	StartsTracking bool `json:"starts_tracking,omitempty"`
	KeepsMemory    bool `json:"keeps_memory,omitempty"`
	Autostarts     bool `json:"autostarts,omitempty"`
	IsTethered     bool `json:"tethered,omitempty"`
	// IsStopped means that the guest comes shut off.
	IsStopped bool           `json:"stopped,omitempty"`
	Records   domxml.Records `json:"records,omitzero"`
	// EndsTether names the tether's record here, if the guest is coming home.
	EndsTether string `json:"ends_tether,omitempty"`
	// Defines means that Finish stores a definition, in place of FormerXML.
	Defines     bool   `json:"defines,omitempty"`
	FormerXML   string `json:"former_xml,omitempty"`
	LeavePaused bool   `json:"leave_paused,omitempty"`

	// Boot is the ID of the host's boot. It is absent from a record of 0.1.0, whose replacements have no identities.
	Boot string `json:"boot,omitempty"`
	// QEMU is the one that was started for the guest.
	QEMU *qemuproc.Process `json:"qemu,omitempty"`
	// DefinedDigest is of the definition that Finish stored.
	DefinedDigest string `json:"defined_digest,omitempty"`
	// SharedFiles are those that the copy uses in place.
	SharedFiles []sharedfiles.File `json:"borrowed,omitempty"`
	// FilledInPlace are the targets that an operator prepared. A failure leaves them as they are.
	FilledInPlace []string `json:"filled_in_place,omitempty"`

	// Parent is the guest's generation at the source, if it has one.
	Parent *ownership.Generation `json:"parent,omitempty"`
	// Overlays are those of the disks that come from the replica.
	Overlays []ownership.Overlay `json:"overlays,omitempty"`
	// Replica is the job that is to keep a replica at the source, once the guest has come.
	Replica *control.JobOrder `json:"replica,omitempty"`
	// Partial are the files that a failure keeps for the next move.
	Partial []PartialFile `json:"partial,omitempty"`
}

// A PartialFile is one that a move is filling.
type PartialFile struct {
	storage.Layer
	// Target is "" unless the file is an image of that disk at every moment.
	Target string `json:"target,omitempty"`
}

// FormatVersion implements durable.Versioned.
func (Incoming) FormatVersion() int { return 1 }
