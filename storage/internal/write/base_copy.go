package write

import (
	"context"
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
const maxCopiers = 8

// A baseCopy is one copy of a base into a FileWriter's file.
type baseCopy struct {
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
		all := extent.Extent{Length: extent.RoundUp(size, blockSize)}
		return []extent.Extent{all}, nil //nolint:nilerr // A damaged index costs only bytes.
	}
	c := &baseCopy{FileWriter: w, base: base, damaged: extent.Set{}}
	chunks := make(chan extent.Extent) // closed by sendChunks
	copiers, ctx := errgroup.WithContext(ctx)
	for range min(runtime.GOMAXPROCS(0), maxCopiers) {
		copiers.Go(func() error { return c.copyAll(chunks) })
	}
	copiers.Go(func() error { return sendChunks(ctx, chunks, base, size) })
	if err := copiers.Wait(); err != nil {
		return nil, err
	}
	return slices.Collect(c.damaged.Extents(blockSize)), nil
}

// sendChunks sends the base's data, up to size, to the copiers.
func sendChunks(ctx context.Context, chunks chan<- extent.Extent, base *index.Index, size int64) error {
	defer close(chunks)
	wanted := extent.Set{}
	for number := range index.DataBlocks(base) {
		if number*blockSize < size {
			wanted.Add(number, number+1)
		}
	}
	for e := range wanted.Extents(blockSize) {
		for chunk := range e.Chunks() {
			select {
			case chunks <- chunk:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
	}
	return nil
}

func (c *baseCopy) copyAll(chunks <-chan extent.Extent) error {
	buffer := make([]byte, extent.ChunkSize)
	digests := make([]reduce.Digest, extent.ChunkSize/blockSize)
	for chunk := range chunks {
		// The base is read after it is cloned, so that a change in between counts as damage.
		isCloned := !c.cannotClone.Load() && c.fillGaps(chunk, c.clone) == nil
		first, end := extent.Blocks(chunk)
		c.noteDamage(first, c.base.Read(first, buffer[:chunk.Length], digests[:end-first]))
		if isCloned {
			continue
		}
		c.cannotClone.Store(true)
		err := c.fillGaps(chunk, func(gap extent.Extent) error {
			return c.write(gap.Offset, buffer[gap.Offset-chunk.Offset:][:gap.Length])
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *baseCopy) noteDamage(first int64, positions []int) {
	c.damagedMu.Lock()
	defer c.damagedMu.Unlock()
	for _, i := range positions {
		c.damaged.Add(first+int64(i), first+int64(i)+1)
	}
}

// clone works for a raw base on the same file system, if that has reflinks.
func (c *baseCopy) clone(e extent.Extent) error {
	base := index.RawFile(c.base)
	if base == nil {
		return unix.EOPNOTSUPP
	}
	return unix.IoctlFileCloneRange(int(c.file.Fd()), &unix.FileCloneRange{
		Src_fd:      int64(base.Fd()),
		Src_offset:  uint64(e.Offset),
		Src_length:  uint64(e.Length),
		Dest_offset: uint64(e.Offset),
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
