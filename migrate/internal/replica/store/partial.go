package store

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"handoff/internal/owned"
	"handoff/internal/retention"
	"handoff/migrate/internal/journal"
	"handoff/storage"
)

// A move that fails leaves its half-filled images as a partial replica. The next move brings that up to date in rounds,
// and moves by it. If it cannot, it looks its blocks up there.

// leastPartial takes a few seconds to send again on a slow link.
const leastPartial = 8 << 20

func dataIn(paths []string) (bytes int64) {
	for _, path := range paths {
		bytes += storage.DataIn(path)
	}
	return bytes
}

// KeepPartial links the files of a handoff that has failed, which its caller then removes. It keeps nothing if the guest
// has a replica, or if the file system is short of room. It can be repeated.
func (s *Service) KeepPartial(ctx context.Context, handoff journal.Handoff, files []journal.PartialFile) error {
	var paths []string
	for _, file := range files {
		paths = append(paths, file.Path)
	}
	delivered := dataIn(paths)
	r, release, err := s.takeDuringMove(ctx, handoff.UUID, func(error) {})
	defer release()
	switch {
	case errors.Is(err, errNoReplica):
	case err != nil || r.Partial == nil:
		return err
	case dataIn(r.files()) >= delivered:
		r.Partial.Handoff, r.Partial.Used = handoff.ID, time.Now()
		return s.records.save(r)
	default:
		if err := s.delete(r); err != nil {
			return err
		}
	}
	if delivered < leastPartial {
		return nil
	}
	largest := slices.MaxFunc(paths, func(a, b string) int { return int(storage.DataIn(a) - storage.DataIn(b)) })
	r, err = s.newRecord(handoff.Other().NameIn(s.host.Settings().Config), handoff.UUID, largest)
	if err != nil {
		return err
	}
	if err := checkRoom(filepath.Dir(largest), 0); err != nil {
		return err
	}
	r.Name, r.Keep, r.IsStopped = handoff.Domain, retention.Policy{Last: 1}, true
	r.Partial = &partial{Handoff: handoff.ID, Used: time.Now()}
	if err := s.create(r); err != nil {
		return err
	}
	for i, file := range files {
		r.keepFile(ctx, i, file)
	}
	return errors.Join(owned.SyncDir(r.Directory), s.records.save(r))
}

// beginPartial makes an empty one, for a move that begins with a round.
func (s *Service) beginPartial(peer, uuid, diskPath string) (*record, error) {
	r, err := s.newRecord(peer, uuid, diskPath)
	if err != nil {
		return nil, err
	}
	r.Keep, r.Partial = retention.Policy{Last: 1}, &partial{Used: time.Now()}
	return r, s.create(r)
}

// keepFile leaves out a file that cannot be linked, as one on another file system.
func (r *record) keepFile(ctx context.Context, number int, file journal.PartialFile) {
	if targetForm.MatchString(file.Target) {
		if added, err := r.linkBase(ctx, file.Target, file.Layer); err == nil {
			r.Unfinished.Layers = append(r.Unfinished.Layers, added)
			return
		}
	}
	if name := fmt.Sprint("partial.", number); r.link(file.Path, name) == nil {
		r.Partial.Files = append(r.Partial.Files, name)
	}
}

// forgetPartial is for a replica that an operator has asked for. It goes on from the bases, and cannot use the rest.
func (r *record) forgetPartial() {
	if r.Partial == nil {
		return
	}
	for _, name := range r.Partial.Files {
		_ = r.remove(name) // It goes with the replica at the latest.
	}
	r.Partial = nil
}

// DescribePartial says what has been kept of a failed handoff, or returns "".
func (s *Service) DescribePartial(handoffID string) string {
	for _, r := range s.partials() {
		if r.Partial.Handoff == handoffID {
			return fmt.Sprintf("the destination keeps %s of the disks for the next move, in %s, until %s; "+
				"`handoff replica discard %s` there deletes that", humanize.Bytes(uint64(dataIn(r.files()))), r.Directory,
				s.expiryOf(&r).Local().Format(time.DateTime), r.Name)
		}
	}
	return ""
}

func (s *Service) expiryOf(r *record) time.Time {
	return r.Partial.Used.Add(s.host.Settings().CacheExpiry.Duration)
}

// partials lists them, the least recently used first.
func (s *Service) partials() []record {
	all, _ := s.records.all() // The status lists the records that cannot be read.
	all = slices.DeleteFunc(all, func(r record) bool { return r.Partial == nil || s.isUnderGuest(r.UUID) })
	slices.SortFunc(all, func(a, b record) int { return a.Partial.Used.Compare(b.Partial.Used) })
	return all
}

// idlePartials leaves out those that a move is using.
func (s *Service) idlePartials() []record {
	return slices.DeleteFunc(s.partials(), func(r record) bool {
		return s.checkNoMove(&r) != nil || slices.ContainsFunc(r.ownFiles(), storage.InUse)
	})
}

// ownFiles are those that deleting the replica would free.
func (r *record) ownFiles() []string {
	return slices.DeleteFunc(r.files(), func(path string) bool {
		for target := range r.Bases {
			if path == r.path(templateName(target)) {
				return true
			}
		}
		return false
	})
}

func fileSystemOf(path string) uint64 {
	_, fileSystem, _ := storage.FreeSpace(path) // One that cannot be examined is like no other.
	return fileSystem
}

// Reclaimable returns how much room the partial replicas take, by file system.
func (s *Service) Reclaimable() map[uint64]int64 {
	bytes := map[uint64]int64{}
	for _, r := range s.idlePartials() {
		bytes[fileSystemOf(r.Directory)] += dataIn(r.ownFiles())
	}
	return bytes
}

// MakeRoom deletes partial replicas for as long as their file system lacks room for a guest. Its own goes last.
func (s *Service) MakeRoom(ctx context.Context, uuid string, lacksRoom func(fileSystem uint64) bool) error {
	all := s.idlePartials()
	isOwn := func(r record) bool { return r.UUID == uuid }
	if i := slices.IndexFunc(all, isOwn); i >= 0 {
		all = slices.Concat(all[:i], all[i+1:], all[i:i+1])
	}
	for _, r := range all {
		if !lacksRoom(fileSystemOf(r.Directory)) {
			continue
		}
		if err := s.RemovePartial(ctx, r.UUID); err != nil {
			return err
		}
	}
	return nil
}

// SweepPartials deletes those that have expired.
func (s *Service) SweepPartials(ctx context.Context) (err error) {
	for _, r := range s.idlePartials() {
		if time.Now().After(s.expiryOf(&r)) {
			err = errors.Join(err, s.RemovePartial(ctx, r.UUID))
		}
	}
	return err
}

// RemovePartial leaves any other replica alone.
func (s *Service) RemovePartial(ctx context.Context, uuid string) error {
	if r, _ := s.records.load(uuid); r == nil || r.Partial == nil {
		return nil
	}
	r, release, err := s.takeDuringMove(ctx, uuid, func(error) {})
	defer release()
	if errors.Is(err, errNoReplica) {
		return nil
	} else if err != nil || r.Partial == nil {
		return err
	}
	return s.delete(r)
}
