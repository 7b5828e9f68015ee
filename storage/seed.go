package storage

import (
	"context"
	"iter"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"handoff/reduce"
)

// More goroutines than this would only wait for the disk.
const maxSeeders = 8

// A seeding is one copy of a base into a FileWriter's file.
type seeding struct {
	*FileWriter
	base *Index
	// cannotClone is set once the file system has refused.
	cannotClone atomic.Bool

	damagedMu sync.Mutex
	damaged   bitmap
}

// Seed copies the first size bytes of a base to wherever nothing else has been written, by
// reflink where it can. It returns the extents where the base is not what its index says.
func (w *FileWriter) Seed(ctx context.Context, base *Index, size int64) ([]Extent, error) {
	if base.checkDigests() != nil {
		return []Extent{{0, roundUp(size, blockSize)}}, nil //nolint:nilerr // A damaged index costs only bytes.
	}
	s := &seeding{FileWriter: w, base: base, damaged: bitmap{}}
	chunks := make(chan Extent) // closed below
	seeders, ctx := errgroup.WithContext(ctx)
	for range min(runtime.GOMAXPROCS(0), maxSeeders) {
		seeders.Go(func() error { return s.copyAll(chunks) })
	}
	seeders.Go(func() error {
		defer close(chunks)
		for chunk := range dataChunks(base, size) {
			select {
			case chunks <- chunk:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
		return nil
	})
	if err := seeders.Wait(); err != nil {
		return nil, err
	}
	return slices.Collect(s.damaged.extents(blockSize)), nil
}

func dataChunks(base *Index, size int64) iter.Seq[Extent] {
	wanted := bitmap{}
	for number := range base.dataBlocks() {
		if number*blockSize < size {
			wanted.add(number, number+1)
		}
	}
	return func(yield func(Extent) bool) {
		for extent := range wanted.extents(blockSize) {
			for chunk := range extent.Chunks() {
				if !yield(chunk) {
					return
				}
			}
		}
	}
}

func (s *seeding) copyAll(chunks <-chan Extent) error {
	buffer := make([]byte, chunkSize)
	digests := make([]reduce.Digest, chunkSize/blockSize)
	for chunk := range chunks {
		// The base is read after it is cloned, so that a change in between counts as damage.
		isCloned := !s.cannotClone.Load() && s.fillGaps(chunk, s.clone) == nil
		first, end := chunk.touched(blockSize)
		s.noteDamage(first, s.base.Read(first, buffer[:chunk.Length], digests[:end-first]))
		if isCloned {
			continue
		}
		s.cannotClone.Store(true)
		err := s.fillGaps(chunk, func(gap Extent) error { return s.write(gap.Offset, buffer[gap.Offset-chunk.Offset:][:gap.Length]) })
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *seeding) noteDamage(first int64, positions []int) {
	s.damagedMu.Lock()
	defer s.damagedMu.Unlock()
	for _, i := range positions {
		s.damaged.add(first+int64(i), first+int64(i)+1)
	}
}

// clone works for a raw base on the same file system, if that has reflinks.
func (s *seeding) clone(e Extent) error {
	if s.base.image == nil {
		return unix.ENOENT
	}
	base, isRaw := s.base.image.content.(sparseFile)
	if !isRaw {
		return unix.EOPNOTSUPP
	}
	return unix.IoctlFileCloneRange(int(s.file.Fd()), &unix.FileCloneRange{
		Src_fd: int64(base.file.Fd()), Src_offset: uint64(e.Offset), Src_length: uint64(e.Length), Dest_offset: uint64(e.Offset),
	})
}

// fillGaps calls fill for each part of an extent that has not been written.
func (w *FileWriter) fillGaps(e Extent, fill func(gap Extent) error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	first, end := e.touched(blockSize)
	for at := w.written.nextAbsent(first, end); at < end; {
		stop := w.written.nextMember(at, end)
		if err := fill(Extent{at * blockSize, (stop - at) * blockSize}); err != nil {
			return err
		}
		at = w.written.nextAbsent(stop, end)
	}
	return nil
}
