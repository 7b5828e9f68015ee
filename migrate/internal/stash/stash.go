// Package stash keeps libvirt's records of a guest's snapshots and checkpoints while libvirt cannot. It
// migrates no guest with records of snapshots, so they are taken from it for the length of a move.
package stash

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
)

// A Stash is the state directory that holds it.
type Stash string

type entry struct {
	UUID string `json:"uuid"`
	virt.Records
}

// FormatVersion implements durable.Record.
func (entry) FormatVersion() int { return 1 }

func (s Stash) dir() string             { return filepath.Join(string(s), "snapshots") }
func (s Stash) path(uuid string) string { return filepath.Join(s.dir(), uuid+".json") }

// Put replaces a guest's records.
func (s Stash) Put(uuid string, records virt.Records) error {
	return durable.Save(s.path(uuid), entry{uuid, records})
}

// Of returns none for a guest that has none here.
func (s Stash) Of(uuid string) (virt.Records, error) {
	stashed, err := durable.Load[entry](s.path(uuid))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err != nil {
		return virt.Records{}, fmt.Errorf("the records of the guest's snapshots are damaged (%w); "+
			"mend that file, or give them up with `handoff forget %s`", err, uuid)
	}
	return stashed.Records, nil
}

// Drop gives up a guest's records.
func (s Stash) Drop(uuid string) error { return durable.Remove(s.path(uuid)) }

// A Domain is one of libvirt's, as far as its records go.
type Domain interface {
	Job() (virt.Job, error)
	Redefine(virt.Records) error
}

var errBusy = errors.New("libvirt is still migrating or saving the guest")

// ReturnTo gives libvirt a guest's records. They stay here unless it has taken them all.
func (s Stash) ReturnTo(uuid string, domain Domain, state virt.State) error {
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
		return fmt.Errorf("libvirt has not taken the records in %s (%w); to give them up, remove that file", s.path(uuid), err)
	}
	return s.Drop(uuid)
}

// Return is ReturnTo for a guest that has arrived.
func (s Stash) Return(ctx context.Context, uuid string) error {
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

// ForEach calls use for each guest that has records here. It calls it for none while a `handoff move` of 0.2.0
// is at work, which takes no guest's lock.
func (s Stash) ForEach(use func(uuid string) error) error {
	lock, err := durable.LockDir(s.dir(), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.EWOULDBLOCK) {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Close()
	entries, err := os.ReadDir(s.dir())
	for _, each := range entries {
		if uuid, isEntry := strings.CutSuffix(each.Name(), ".json"); isEntry && virt.IsUUID(uuid) {
			err = errors.Join(err, use(uuid))
		}
	}
	return err
}
