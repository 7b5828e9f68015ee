// Package stash keeps libvirt's records of a guest's snapshots and checkpoints while libvirt cannot. It
// migrates no guest with records of snapshots, so they are taken from it for the length of a move.
package stash

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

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

// Hold keeps ReturnAbandoned away until the result is closed, or this process ends.
func (s Stash) Hold() (*os.File, error) {
	if err := os.MkdirAll(s.dir(), 0o700); err != nil {
		return nil, err
	}
	return durable.LockDir(s.dir(), unix.LOCK_SH)
}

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
	return stashed.Records, err
}

// Return gives libvirt a guest's records, or drops them if the guest has gone. It leaves those of a guest that is being moved.
func (s Stash) Return(ctx context.Context, uuid string) error {
	records, err := s.Of(uuid)
	if err != nil || records.IsEmpty() {
		return err
	}
	err = virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state != virt.Off {
			if job, err := domain.Job(); err != nil || job.Active {
				return err
			}
		}
		if domain != nil {
			if err := domain.Redefine(records); err != nil {
				return err
			}
		}
		return durable.Remove(s.path(uuid))
	})
	if err != nil {
		return fmt.Errorf("the daemon keeps trying to give libvirt the records in %s: %w", s.path(uuid), err)
	}
	return nil
}

// ReturnAbandoned is Return for every guest, unless a move holds the stash.
func (s Stash) ReturnAbandoned(ctx context.Context) error {
	lock, err := durable.LockDir(s.dir(), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.EWOULDBLOCK) {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Close()
	entries, err := durable.LoadAll[entry](s.path("*"))
	for _, each := range entries {
		err = errors.Join(err, s.Return(ctx, each.UUID))
	}
	return err
}
