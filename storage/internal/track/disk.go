package track

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
	"handoff/reduce"
	"handoff/storage/internal/catalog"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/image"
	"handoff/storage/internal/index"
)

var (
	// ErrNotTracked means that no server was started for a disk.
	ErrNotTracked = errors.New("it is not tracked")
	// ErrServerDied means that the guest has lost its disk until it is restarted.
	ErrServerDied = errors.New("its FUSE server has died; the guest must be shut down and started again. " +
		"A transient domain is forgotten when it stops, so first save it with `virsh dumpxml`")
)

// A Disk is the daemon's view of a disk that is being served. As an Image
// it is the file's own bytes, read from beneath the mount.
type Disk struct {
	*image.Image
	file  *os.File
	dirty *dirtyMap
	// dir stays this server's directory even if the disk is mounted anew. Its
	// lock is held while the map's difference from the base is being changed.
	dir  *os.Root
	lock *os.File
}

// Open returns a disk that is being served.
func (t *Tracker) Open(path string) (_ *Disk, err error) {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	s, err := durable.Load[serverRecord](filepath.Join(t.diskDir(path), serverFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrNotTracked
	} else if err != nil {
		return nil, err
	}
	d := &Disk{}
	if err := d.open(t.diskDir(path), s); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Disk) open(dir string, s serverRecord) (err error) {
	if d.dir, err = os.OpenRoot(dir); err != nil {
		return err
	}
	if d.lock, err = d.dir.Open("."); err != nil {
		return err
	}
	file, err := d.dir.OpenFile(dirtyFile, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	if d.dirty, err = mapDirty(file); err != nil {
		return errors.Join(err, file.Close())
	}
	if err := d.dirty.openSummary(d.dir, 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	d.file, err = os.Open(fmt.Sprintf("/proc/%d/fd/%d", s.PID, s.Descriptor))
	d.Image = image.OfFile(d.file)
	// This is checked after the open. If the server still lives, the process ID was its own.
	if !d.serverLives() {
		return ErrServerDied
	}
	return err
}

// Close leaves the server running.
func (d *Disk) Close() {
	d.file.Close()
	d.lock.Close()
	if d.dirty != nil {
		d.dirty.close()
	}
	if d.dir != nil {
		d.dir.Close()
	}
}

func (d *Disk) serverLives() bool {
	return errors.Is(unix.Flock(int(d.dirty.file.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
}

func (d *Disk) awaitServerExit() bool {
	for deadline := time.Now().Add(serverExitLimit); d.serverLives(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// BypassedBy reports whether a process has the image open beneath the mount, as it would
// if the mount had not reached its namespace. Its writes would go unseen.
func (d *Disk) BypassedBy(pid int) bool {
	beneath, err := d.file.Stat()
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	return err != nil || slices.ContainsFunc(descriptors, func(path string) bool {
		opened, err := os.Stat(path)
		return err == nil && os.SameFile(opened, beneath)
	})
}

// Base returns the base that the map is complete against, or "".
func (d *Disk) Base() index.ContentID {
	id, _ := d.dir.ReadFile(baseFile) // The file is absent until the map is complete.
	return index.ContentID(id)
}

// ForgetBase is for a file that changes other than through its server.
func (d *Disk) ForgetBase() error {
	if err := d.dir.Remove(baseFile); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// difference returns the base, and the blocks that differ from it. During a comparison it returns no base at once.
func (d *Disk) difference() (index.ContentID, extent.Set, error) {
	if unix.Flock(int(d.lock.Fd()), unix.LOCK_SH|unix.LOCK_NB) != nil {
		return "", nil, nil
	}
	defer d.unlock()
	differs, err := d.dirty.collect(func(w *dirtyWord) uint64 { return w.differs.Load() })
	return d.Base(), differs, err
}

func (d *Disk) unlock() {
	_ = unix.Flock(int(d.lock.Fd()), unix.LOCK_UN) // If this fails, Close releases the lock.
}

// StartChanges begins a handoff. It returns the base that the disk is like, if
// any, and where it differs from that. Later writes show in TakeChanges.
func (d *Disk) StartChanges() (index.ContentID, iter.Seq[extent.Extent], error) {
	if _, err := d.TakeChanges(); err != nil {
		return "", nil, err
	}
	base, differs, err := d.difference()
	return base, differs.Extents(blockSize), err
}

// TakeChanges returns what was written since it was last called.
func (d *Disk) TakeChanges() (iter.Seq[extent.Extent], error) {
	fresh, err := d.dirty.takeFresh()
	if err == nil && !d.serverLives() {
		err = ErrServerDied
	}
	return fresh.Extents(blockSize), err
}

// Pending returns about how many bytes TakeChanges would yield.
func (d *Disk) Pending() int64 { return d.dirty.countFresh() * blockSize }

// rebase replaces the map's difference with what mark finds.
func (d *Disk) rebase(base index.ContentID, mark func() error) error {
	if err := unix.Flock(int(d.lock.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	defer d.unlock()
	if err := d.ForgetBase(); err != nil {
		return err
	}
	if _, err := d.dirty.collect(func(w *dirtyWord) uint64 { w.differs.Store(0); return 0 }); err != nil {
		return err
	}
	if err := mark(); err != nil {
		return err
	}
	return d.dir.WriteFile(baseFile, []byte(base), 0o600)
}

func (d *Disk) restore(stored storedMap) error {
	return d.rebase(stored.Base, func() error {
		for _, e := range stored.Differs {
			if err := d.dirty.reserve(e.End()); err != nil || e.Offset < 0 {
				return fmt.Errorf("restore the dirty map: %w", errors.Join(err, fs.ErrInvalid))
			}
			d.dirty.markDiffering(e)
		}
		return nil
	})
}

// Compare works out where the disk differs from the base that it is most like,
// while the guest runs. With no such base it does nothing.
func (d *Disk) Compare(ctx context.Context, bases []catalog.Base) error {
	base := d.closest(bases)
	if base == nil {
		return nil
	}
	defer base.Close()
	if err := index.CheckDigests(base); err != nil {
		return err
	}
	return d.rebase(base.ID(), func() error {
		if err := d.dirty.reserve(index.DiskSize(base)); err != nil {
			return err
		}
		seen := extent.Set{}
		err := d.Scan(d.Data(), func(offset int64, data []byte) error {
			if !d.serverLives() {
				return ErrNotTracked
			}
			if err := d.dirty.reserve(offset + int64(len(data))); err != nil {
				return err
			}
			for number, block := range extent.SplitBlocks(offset, data) {
				seen.Add(number, number+1)
				if index.SumOrZero(block) != index.DigestOf(base, number) {
					d.dirty.markDiffering(extent.Extent{Offset: number * blockSize, Length: blockSize})
				}
			}
			return context.Cause(ctx)
		})
		for number := range index.DataBlocks(base) {
			if !seen.HasAny(number, number+1) { // The disk has a hole where the base has data.
				d.dirty.markDiffering(extent.Extent{Offset: number * blockSize, Length: blockSize})
			}
		}
		return err
	})
}

// closest returns the index of the base that the disk shares most with, or nil.
func (d *Disk) closest(bases []catalog.Base) (best *index.Index) {
	mostShared := 0
	for _, base := range bases {
		candidate, err := base.Disk.Open()
		if err != nil {
			continue
		}
		shared, sampled := d.countShared(candidate)
		// The peer starts from a copy of the base, which is worth making only if a quarter of it is of use.
		if shared > mostShared && 4*shared >= sampled {
			mostShared = shared
			best, candidate = candidate, best
		}
		if candidate != nil {
			candidate.Close()
		}
	}
	return best
}

// countShared samples a base's data, and counts the blocks that the disk has in the same place.
func (d *Disk) countShared(base *index.Index) (shared, sampled int) {
	const sampleEvery = 256
	block := make([]byte, blockSize)
	for number, digest := range index.Sample(base, sampleEvery) {
		sampled++
		if d.Read(number*blockSize, block) == nil && reduce.Sum(block) == digest {
			shared++
		}
	}
	return shared, sampled
}

// OpenBeneath opens an image itself, even while it is tracked.
func (t *Tracker) OpenBeneath(path string, flags int) (*os.File, error) {
	disk, err := t.Open(path)
	if err != nil {
		return hostfile.OpenDisk(path, flags)
	}
	defer disk.Close()
	return os.OpenFile(hostfile.ProcPath(disk.file.Fd()), flags, 0)
}
