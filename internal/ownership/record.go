// Package ownership has one record and one lock for each guest, by its UUID.
//
// The lock is held by whatever is moving the guest to or from this host, and ends with its process. The record
// outlives any crash. It says where the guest went, which copy of it may run, and what has been changed for a while and
// must be put back. A guest of which there is nothing to say has no record. Neither needs the daemon, or libvirt.
package ownership

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/virt/domxml"
)

// A Store is the state directory that holds the records.
type Store string

// A GuestRecord is what this host knows of a guest.
type GuestRecord struct {
	UUID string `json:"uuid"`
	Name string `json:"name,omitempty"`
	// Handoffs are the IDs of those that are not settled. The journal has their state.
	Handoffs []string `json:"handoffs,omitempty"`
	// Move is absent unless `handoff move` has the guest, or has yet to put back what it changed.
	Move *Move `json:"move,omitempty"`
	// Departure is absent unless the guest has left, and has not been here since.
	Departure *Departure `json:"departure,omitempty"`
	// Overlays are those that its disks have from a move by a replica.
	Overlays []Overlay `json:"overlays,omitempty"`
	// Replica is the job that is to be started, once a guest that has come to its replica's host has no overlays.
	Replica *control.JobOrder `json:"replica,omitempty"`
	// PollsBalloon means that we have turned on the polling of the guest's balloon.
	PollsBalloon bool `json:"polls_balloon,omitempty"`
	// Inflated is since when a trim may have left the guest's balloon inflated. The domain's metadata has the rest.
	Inflated time.Time `json:"inflated,omitzero"`
	// Freeze is absent unless the guest's file systems may be frozen by us.
	Freeze *Freeze `json:"freeze,omitempty"`

	// Generation is the last in which the guest was this host's. Latest is absent unless another outranks that.
	Generation *Generation `json:"generation,omitempty"`
	Latest     *Claim      `json:"latest,omitempty"`
	// Fence is absent unless this host has a copy of the guest that has been fenced.
	Fence *Fence `json:"fence,omitempty"`
	// Promotion is the ID of one that has yet to give the guest its files and its definition.
	Promotion string `json:"promotion,omitempty"`
}

// A Move is a job of `handoff move`.
type Move struct {
	ID          string    `json:"id"`
	Peer        Peer      `json:"peer"`
	Started     time.Time `json:"started"`
	KeepsSource bool      `json:"keeps_source,omitempty"`
	// Autostarts means that the guest did so before the job turned that off.
	Autostarts bool `json:"autostarts,omitempty"`
}

// FormatVersion implements durable.Versioned.
func (GuestRecord) FormatVersion() int { return 1 }

// IsEmpty reports whether there is nothing to say of the guest.
func (r GuestRecord) IsEmpty() bool {
	if len(r.Overlays) > 0 || r.Replica != nil || r.Newest() != nil || r.Promotion != "" {
		return false
	}
	if r.PollsBalloon || !r.Inflated.IsZero() || r.Freeze != nil {
		return false
	}
	return len(r.Handoffs) == 0 && r.Move == nil && r.Departure == nil
}

// recordGrowth is ample for all of a record's fields.
const recordGrowth = 16 << 10

func (s Store) dir() string { return filepath.Join(string(s), "guests") }

func (s Store) file(uuid string) durable.Reserved {
	stem := filepath.Join(s.dir(), uuid)
	return durable.Reserved{Path: stem + ".json", Spare: stem + ".spare"}
}

// Load returns an empty record for a guest that has none. Its error names the file and the way out.
func (s Store) Load(uuid string) (GuestRecord, error) {
	if !domxml.IsUUID(uuid) {
		return GuestRecord{}, fmt.Errorf("%q is not a UUID", uuid)
	}
	path := s.file(uuid).Path
	record, err := durable.LoadReserved[GuestRecord](path)
	if errors.Is(err, fs.ErrNotExist) {
		return GuestRecord{UUID: uuid}, nil
	}
	if err == nil && (record.UUID != uuid || record.IsEmpty()) {
		err = fmt.Errorf("read %s: it is damaged", path)
	}
	if err != nil {
		return GuestRecord{UUID: uuid}, fmt.Errorf("the record of where this guest is cannot be read (%w); "+
			"make sure that no other host has the guest, then run `handoff forget %s`", err, uuid)
	}
	return record, nil
}

// List returns the records that it could read, along with the errors of the others.
func (s Store) List() (records []GuestRecord, unreadable []error) {
	entries, err := os.ReadDir(s.dir())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, []error{err}
	}
	for _, entry := range entries {
		uuid, isRecord := strings.CutSuffix(entry.Name(), ".json")
		if !isRecord || !domxml.IsUUID(uuid) {
			continue
		}
		if record, err := s.Load(uuid); err != nil {
			unreadable = append(unreadable, err)
		} else if !record.IsEmpty() {
			records = append(records, record)
		}
	}
	return records, unreadable
}

// Edit changes a guest's record. Only one that is new needs room on the disk.
func (s Store) Edit(uuid string, change func(*GuestRecord)) error {
	editing, err := s.lockByte(context.Background(), uuid, editByte, editLimit)
	if err != nil {
		return err
	}
	defer editing.Release()
	record, err := s.Load(uuid)
	if err != nil {
		return err
	}
	isNew := record.IsEmpty()
	change(&record)
	switch file := s.file(uuid); {
	case record.IsEmpty():
		return file.Remove()
	case !isNew:
		return file.Save(record)
	default:
		if err := file.Reserve(record, recordGrowth); err != nil {
			return errors.Join(err, file.Remove())
		}
		return nil
	}
}

// Remove removes a guest's record, even one that cannot be read.
func (s Store) Remove(uuid string) error {
	editing, err := s.lockByte(context.Background(), uuid, editByte, editLimit)
	if err != nil {
		return err
	}
	defer editing.Release()
	return s.file(uuid).Remove()
}

func (s Store) roomPath(id string) string { return filepath.Join(s.dir(), id+".room") }

// AddHandoff notes a handoff in its guest's record, and sets aside so many bytes for its settling.
func (s Store) AddHandoff(uuid, name, id string, room int64) error {
	err := s.Edit(uuid, func(record *GuestRecord) {
		record.Name = name
		if !slices.Contains(record.Handoffs, id) {
			record.Handoffs = append(record.Handoffs, id)
		}
	})
	if err != nil {
		return err
	}
	return durable.Allocate(s.roomPath(id), room)
}

// FreeRoom gives up the bytes that a handoff has set aside, for what its settling writes next.
func (s Store) FreeRoom(id string) error { return durable.Remove(s.roomPath(id)) }

// RemoveHandoff undoes AddHandoff. A record that cannot be read stays as it is.
func (s Store) RemoveHandoff(uuid, id string) error {
	if err := s.FreeRoom(id); err != nil {
		return err
	}
	if record, _ := s.Load(uuid); !slices.Contains(record.Handoffs, id) {
		return nil
	}
	return s.Edit(uuid, func(record *GuestRecord) {
		record.Handoffs = slices.DeleteFunc(record.Handoffs, func(each string) bool { return each == id })
	})
}
