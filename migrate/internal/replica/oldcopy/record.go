// Package oldcopy keeps the copy of a guest that a promotion has replaced, since it may have writes that no round carried.
//
// Its files get other names beside their own, so that the guest can come home. Only an operator deletes them.
package oldcopy

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A record is saved before any file is renamed. The copy's definition lies beside it.
type record struct {
	ID   string    `json:"id"`
	UUID string    `json:"uuid"`
	Name string    `json:"name"`
	Time time.Time `json:"time"`
	// Peer has the copy that has replaced it.
	Peer      ownership.Peer `json:"peer,omitzero"`
	Files     []file         `json:"files"`
	Snapshots domxml.Records `json:"snapshots,omitzero"`
}

func (record) FormatVersion() int { return 1 }

// A file is a disk's top image, or a state file.
type file struct {
	// Name is the disk's target, or the state file's name.
	Name    string `json:"name"`
	IsState bool   `json:"state,omitempty"`
	// The path is the one that it had in the guest.
	storage.Layer
	// Identity is absent for one that keeps its path: a device, or a file that others may be using.
	Identity *owned.File `json:"identity,omitempty"`
}

// pathOf returns where a file is while the copy is set aside.
func (r *record) pathOf(f file) string {
	if f.Identity == nil {
		return f.Path
	}
	return f.Path + owned.OldCopyMark + r.ID
}

// A Store has a host's old copies.
type Store struct{ host *local.Host }

// NewStore returns that of a host. Any number of them may be in use.
func NewStore(host *local.Host) Store { return Store{host} }

func (s Store) path(id string) string {
	return filepath.Join(s.host.StateDir, "old-copies", id+".json")
}
func (s Store) xmlPath(id string) string { return strings.TrimSuffix(s.path(id), ".json") + ".xml" }

func (s Store) load(id string) (*record, error) {
	r, err := durable.Load[record](s.path(id))
	return &r, err
}

// Has reports whether there may be an old copy with an ID.
func (s Store) Has(id string) bool {
	_, err := os.Stat(s.path(id))
	return journal.IsID(id) && !errors.Is(err, fs.ErrNotExist)
}

// List describes each as a replica with one point. It returns the errors of those that cannot be read.
func (s Store) List() (all []control.Replica, err error) {
	records, err := durable.LoadAll[record](s.path("*"))
	for _, r := range records {
		point := control.RecoveryPoint{
			Time: r.Time, Disks: map[string]string{}, Files: map[string]string{protocol.StoredXMLFile: s.xmlPath(r.ID)},
		}
		for _, f := range r.Files {
			if f.IsState {
				point.Files[f.Name] = r.pathOf(f)
			} else {
				point.Disks[f.Name] = r.pathOf(f)
			}
		}
		all = append(all, control.Replica{
			ID: r.ID, Domain: r.Name, UUID: r.UUID, Direction: control.Incoming, Peer: r.Peer.NameIn(s.host.Settings().Config),
			State: control.ReplicaKept, IsOldCopy: true, Newest: r.Time, Points: []control.RecoveryPoint{point},
		})
	}
	return all, err
}

// Discard deletes the files that have been renamed, and leaves any other as it is.
func (s Store) Discard(ctx context.Context, id string) (warning string, err error) {
	r, err := s.load(id)
	if err != nil {
		return "", err
	}
	lock, err := s.host.Guests().Lock(ctx, r.UUID, ownership.LockTimeout)
	if err != nil {
		return "", err
	}
	defer lock.Release()
	var left []string
	for _, f := range r.Files {
		if storage.InUse(r.pathOf(f)) && f.Identity != nil {
			return "", fmt.Errorf("nothing is deleted, since a QEMU has %s open", r.pathOf(f))
		}
	}
	for _, f := range r.Files {
		if f.Identity == nil {
			left = append(left, f.Path)
		} else if err := f.Identity.RemoveWritten(r.pathOf(f), time.Now()); owned.IsLeft(err) {
			left = append(left, r.pathOf(f))
		} else if err != nil {
			return "", err
		}
	}
	if len(left) > 0 {
		warning = "these are not Handoff's to delete: " + strings.Join(left, ", ")
	}
	return warning, s.forget(id)
}

func (s Store) forget(id string) error {
	if err := durable.Remove(s.path(id)); err != nil {
		return err
	}
	return durable.Remove(s.xmlPath(id))
}
