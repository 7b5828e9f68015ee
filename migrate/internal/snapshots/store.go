// Package snapshots saves libvirt's metadata of a guest's snapshots and checkpoints. libvirt refuses to migrate a
// guest that has snapshot metadata, so `handoff move` takes that out of libvirt until the move has ended.
package snapshots

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

// A Store is the state directory in which the metadata is saved.
type Store string

type entry struct {
	UUID string `json:"uuid"`
	domxml.Records
}

// FormatVersion implements durable.Versioned.
func (entry) FormatVersion() int { return 1 }

func (s Store) dir() string             { return filepath.Join(string(s), "snapshots") }
func (s Store) path(uuid string) string { return filepath.Join(s.dir(), uuid+".json") }

// Put replaces a guest's saved metadata.
func (s Store) Put(uuid string, records domxml.Records) error {
	return durable.Save(s.path(uuid), entry{uuid, records})
}

// Of returns a guest's saved metadata, which is empty if none was saved.
func (s Store) Of(uuid string) (domxml.Records, error) {
	saved, err := durable.Load[entry](s.path(uuid))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err != nil {
		return domxml.Records{}, fmt.Errorf("the records of the guest's snapshots are damaged (%w); "+
			"mend that file, or give them up with `handoff forget %s`", err, uuid)
	}
	return saved.Records, nil
}

// Drop removes a guest's saved metadata.
func (s Store) Drop(uuid string) error { return durable.Remove(s.path(uuid)) }

// A Domain is what ReturnTo needs of a libvirt domain.
type Domain interface {
	Job() (virt.Job, error)
	Redefine(domxml.Records) error
}

var errBusy = errors.New("libvirt is still migrating or saving the guest")

// ReturnTo redefines a guest's snapshots and checkpoints. The saved copy stays unless libvirt has taken them all.
func (s Store) ReturnTo(uuid string, domain Domain, state virt.State) error {
	records, err := s.Of(uuid)
	if err != nil || records.IsEmpty() {
		return err
	}
	if state != virt.Off {
		if job, err := domain.Job(); err != nil || job.Active {
			return cmp.Or(err, errBusy)
		}
	}
	if err := domain.Redefine(records); err != nil {
		return fmt.Errorf("libvirt has not taken the records in %s (%w); to give them up, remove that file",
			s.path(uuid), err)
	}
	return s.Drop(uuid)
}

// Return is ReturnTo for a guest that has arrived.
func (s Store) Return(ctx context.Context, uuid string) error {
	err := virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if domain == nil {
			return s.Drop(uuid)
		}
		return s.ReturnTo(uuid, domain, state)
	})
	if err != nil {
		return fmt.Errorf("the daemon keeps trying to give libvirt the records of the guest's snapshots: %w", err)
	}
	return nil
}

// ForEach calls use for each guest that has saved metadata. It does nothing while a `handoff move` of 0.2.0
// is running, because that command locks this directory and not the guest.
func (s Store) ForEach(use func(uuid string) error) error {
	lock, err := durable.Lock(s.dir(), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.EWOULDBLOCK) {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Close()
	entries, err := os.ReadDir(s.dir())
	for _, each := range entries {
		if uuid, isEntry := strings.CutSuffix(each.Name(), ".json"); isEntry && domxml.IsUUID(uuid) {
			err = errors.Join(err, use(uuid))
		}
	}
	return err
}
