package cache

import (
	"context"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"handoff/internal/owned"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/index"
)

// freeSpace is a variable so that a test can fill a file system.
var freeSpace = hostfile.FreeSpace

// A scratchSpace holds the indexes that last only as long as one handoff. Together they take at most a quarter of what
// would be free on a file system without them.
type scratchSpace struct {
	stateDir string
	// taken has the bytes on each file system.
	taken map[uint64]int64
}

func (c *Caches) newScratchSpace() *scratchSpace {
	return &scratchSpace{stateDir: c.stateDir, taken: map[uint64]int64{}}
}

// index opens a new index of a disk. It lies in the state directory if that has room, and otherwise beside the disk.
func (s *scratchSpace) index(ctx context.Context, disk *cachedDisk) (isOpen bool) {
	size, err := index.MostSpace(disk.layer())
	if err != nil {
		return false
	}
	for _, dir := range []string{s.stateDir, filepath.Dir(disk.path)} {
		if ctx.Err() == nil && s.indexIn(ctx, disk, dir, size) {
			return true
		}
	}
	return false
}

func (s *scratchSpace) indexIn(ctx context.Context, disk *cachedDisk, dir string, size int64) (isOpen bool) {
	free, fileSystem, err := freeSpace(dir)
	taken := s.taken[fileSystem]
	if err != nil || taken+size > (free+taken)/4 {
		return false
	}
	file, err := createUnnamed(dir)
	if err != nil {
		return false
	}
	disk.index, err = index.BuildScratch(ctx, disk.layer(), file)
	if err != nil {
		return false
	}
	if built, err := file.Stat(); err == nil {
		s.taken[fileSystem] += hostfile.Allocated(built)
	}
	return true
}

// createUnnamed returns a file that not even a crash leaves behind. On a file system without O_TMPFILE, it has a name
// for a moment while it is empty.
func createUnnamed(dir string) (file *os.File, err error) {
	err = hostfile.AsOwnerOf(dir, func() (err error) {
		if file, err = os.OpenFile(dir, os.O_RDWR|unix.O_TMPFILE, 0o600); err == nil {
			return nil
		}
		if file, err = os.CreateTemp(dir, ".handoff-scratch-"); err != nil {
			return err
		}
		if err = owned.RemoveOpen(file, file.Name()); err != nil {
			file.Close()
		}
		return err
	})
	return file, err
}
