package write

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
	"handoff/storage/internal/extent"
	"handoff/storage/internal/index"
)

// More goroutines than this would only wait for the disk.
const maxSeeders = 8

// A seeding is one copy of a base into a FileWriter's file.
type seeding struct {
	*FileWriter
	base *index.Index
	// cannotClone is set once the file system has refused.
	cannotClone atomic.Bool

	damagedMu sync.Mutex
	damaged   extent.Set
}

// Seed copies the first size bytes of a base to wherever nothing else has been written, by
// reflink where it can. It returns the extents where the base is not what its index says.
func (w *FileWriter) Seed(ctx context.Context, base *index.Index, size int64) ([]extent.Extent, error) {
	if index.CheckDigests(base) != nil {
		return []extent.Extent{{Offset: 0, Length: extent.RoundUp(size, blockSize)}}, nil //nolint:nilerr // A damaged index costs only bytes.
	}
	s := &seeding{FileWriter: w, base: base, damaged: extent.Set{}}
	chunks := make(chan extent.Extent) // closed below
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
	return slices.Collect(s.damaged.Extents(blockSize)), nil
}

func dataChunks(base *index.Index, size int64) iter.Seq[extent.Extent] {
	wanted := extent.Set{}
	for number := range index.DataBlocks(base) {
		if number*blockSize < size {
			wanted.Add(number, number+1)
		}
	}
	return func(yield func(extent.Extent) bool) {
		for e := range wanted.Extents(blockSize) {
			for chunk := range e.Chunks() {
				if !yield(chunk) {
					return
				}
			}
		}
	}
}

func (s *seeding) copyAll(chunks <-chan extent.Extent) error {
	buffer := make([]byte, extent.ChunkSize)
	digests := make([]reduce.Digest, extent.ChunkSize/blockSize)
	for chunk := range chunks {
		// The base is read after it is cloned, so that a change in between counts as damage.
		isCloned := !s.cannotClone.Load() && s.fillGaps(chunk, s.clone) == nil
		first, end := extent.Blocks(chunk)
		s.noteDamage(first, s.base.Read(first, buffer[:chunk.Length], digests[:end-first]))
		if isCloned {
			continue
		}
		s.cannotClone.Store(true)
		err := s.fillGaps(chunk, func(gap extent.Extent) error {
			return s.write(gap.Offset, buffer[gap.Offset-chunk.Offset:][:gap.Length])
		})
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
		s.damaged.Add(first+int64(i), first+int64(i)+1)
	}
}

// clone works for a raw base on the same file system, if that has reflinks.
func (s *seeding) clone(e extent.Extent) error {
	base := index.RawFile(s.base)
	if base == nil {
		return unix.EOPNOTSUPP
	}
	return unix.IoctlFileCloneRange(int(s.file.Fd()), &unix.FileCloneRange{
		Src_fd: int64(base.Fd()), Src_offset: uint64(e.Offset), Src_length: uint64(e.Length), Dest_offset: uint64(e.Offset),
	})
}

// fillGaps calls fill for each part of an extent that has not been written.
func (w *FileWriter) fillGaps(e extent.Extent, fill func(gap extent.Extent) error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	first, end := extent.Blocks(e)
	for at := w.written.NextAbsent(first, end); at < end; {
		stop := w.written.NextMember(at, end)
		if err := fill(extent.Extent{Offset: at * blockSize, Length: (stop - at) * blockSize}); err != nil {
			return err
		}
		at = w.written.NextAbsent(stop, end)
	}
	return nil
}
