package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/fault"
	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/migrate/internal/local"
	"handoff/storage"
)

// Once a guest is this host's own, its replica here is kept: that gets no round, drops no point, and goes by its ID.

// handle is what an operator calls the replica.
func (r *record) handle() string {
	if r.isKept {
		return r.ID
	}
	return r.Name
}

// OrderOf returns the interval and the policy with which a guest's replica would turn round, or nil if it has none here.
func (s *Service) OrderOf(uuid string) *control.JobOrder {
	r, err := s.records.load(uuid)
	if err != nil || r.Partial != nil {
		return nil
	}
	return new(r.order())
}

// Keep ends the rounds of a guest's replica for good, if it has one. One without a point is deleted.
func (s *Service) Keep(ctx context.Context, uuid string) error {
	r, release, err := s.takeDuringMove(ctx, uuid, func(error) {})
	defer release()
	switch {
	case errors.Is(err, errNoReplica):
		return nil
	case err != nil:
		return err
	case r.newest() == nil || r.Partial != nil:
		return s.delete(r)
	}
	r.IsStopped, r.MovedTo, r.Problem = true, "", ""
	if err := s.records.save(r); err != nil {
		return err
	}
	from, to := s.records.path(r.UUID), s.records.path(r.ID)
	return cmp.Or(owned.Rename(from, to), owned.SyncDir(filepath.Dir(to)))
}

// NoteShared is for a replica that is kept, and whose bases of these disks have become a promoted guest's images.
func (s *Service) NoteShared(ctx context.Context, id string, targets []string) error {
	r, release, err := s.takeDuringMove(ctx, id, func(error) {})
	defer release()
	if err != nil {
		return err
	}
	for _, target := range targets {
		r.Bases[target].IsShared = true
	}
	return s.records.save(r)
}

func (r *record) sharesBase() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(r.Bases)), func(b *base) bool { return b.IsShared })
}

func (r *record) checkOwnBases() error {
	if r.sharesBase() {
		return errors.New("the promoted guest still runs on the replica's files; try again once it has its own")
	}
	return nil
}

// IsShared reports whether a write to a promoted guest's images would change the points of this replica.
func (s *Service) IsShared(id string) bool {
	r, err := s.records.load(id)
	return !errors.Is(err, errNoReplica) && (err != nil || r.sharesBase())
}

// isLinkedByGuest reports whether a promoted guest has names of its own for the replica's files.
func (s *Service) isLinkedByGuest(r *record) bool {
	guest, _ := s.host.Guests().Load(r.UUID) // One that cannot be read names no overlay.
	return slices.ContainsFunc(guest.Overlays, func(overlay ownership.Overlay) bool { return overlay.Kept == r.ID })
}

// CopySharedBases gives the replicas that are kept bases of their own. A failure shows as that replica's problem.
func (s *Service) CopySharedBases(ctx context.Context, mustWait func(uuid string) bool) {
	all, _ := s.records.all() // The status lists the records that cannot be read.
	for _, r := range all {
		if r.sharesBase() && s.checkNoMove(&r) == nil && !mustWait(r.UUID) {
			s.copyIfFree(ctx, r.ID)
		}
	}
}

func (s *Service) copyIfFree(ctx context.Context, id string) {
	ctx, giveWay := context.WithCancel(ctx)
	defer giveWay()
	release, isFree := s.host.Pushes.TakeIfFree(local.Push{Replica: id}, giveWay)
	if !isFree {
		return
	}
	defer release()
	r, err := s.records.load(id)
	if err != nil {
		return
	}
	problem := ""
	if err := s.copyBases(ctx, r); err != nil && ctx.Err() == nil {
		problem = fmt.Sprintf("the guest cannot be replicated or moved until these points have a copy of its disks (%v); "+
			"or delete them with `handoff replica discard %s`", err, id)
	}
	if problem != r.Problem {
		r.Problem = problem
		_ = s.records.save(r) // The next try comes soon.
	}
}

func (s *Service) copyBases(ctx context.Context, r *record) error {
	for _, b := range r.Bases {
		if !b.IsShared {
			continue
		}
		if err := r.replaceByCopy(ctx, b.Path); err != nil {
			return err
		}
		b.IsShared = false
		if err := s.records.save(r); err != nil {
			b.IsShared = true
			return err
		}
	}
	s.host.Settled.Raise()
	return nil
}

// replaceByCopy keeps the file's time, by which a write to it is noticed.
func (r *record) replaceByCopy(ctx context.Context, name string) error {
	draft := name + ".new"
	if err := r.remove(draft); err != nil {
		return err
	}
	err := copyFile(ctx, r.path(name), r.path(draft))
	if err == nil {
		err = owned.Private(r.Directory).Rename(draft, name)
	}
	if err != nil {
		return errors.Join(err, r.remove(draft))
	}
	fault.Reach(fault.BaseCopied)
	return owned.SyncDir(r.Directory)
}

func copyFile(ctx context.Context, from, to string) error {
	original, err := os.Open(from)
	if err != nil {
		return err
	}
	defer original.Close()
	stat, err := original.Stat()
	if err != nil {
		return err
	}
	copied, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer copied.Close()
	if cannotClone := unix.IoctlFileClone(int(copied.Fd()), int(original.Fd())) != nil; cannotClone {
		if err := copyData(ctx, from, copied, stat.Size()); err != nil {
			return err
		}
	}
	if err := os.Chtimes(to, time.Time{}, stat.ModTime()); err != nil {
		return err
	}
	return copied.Sync()
}

func copyData(ctx context.Context, from string, to *os.File, size int64) error {
	room := roomGuard{dir: filepath.Dir(from)}
	if err := checkRoom(room.dir, storage.DataIn(from)); err != nil {
		return err
	}
	original, err := storage.OpenImage(storage.Layer{Path: from, Format: storage.Raw})
	if err != nil {
		return err
	}
	defer original.Close()
	steady := durable.NewSteadyWriter(to)
	err = original.Scan(original.Data(), func(offset int64, data []byte) error {
		if err := cmp.Or(context.Cause(ctx), room.take(int64(len(data)))); err != nil {
			return err
		}
		_, err := steady.WriteAt(data, offset)
		return err
	})
	if err != nil {
		return err
	}
	return cmp.Or(to.Truncate(size), steady.Sync())
}
