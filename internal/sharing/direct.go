package sharing

import (
	"context"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"handoff/internal/holes"
	"handoff/internal/owned"
	"handoff/reduce"
)

const chunkSize = 1 << 20

// A directReader bypasses the page cache, which does not see what another host writes.
type directReader struct {
	disk   *os.File
	holes  *holes.Finder
	buffer []byte
}

func newDirectReader(disk *os.File) *directReader {
	// A file system that refuses this has no cache of its own to go stale.
	_, _ = unix.FcntlInt(disk.Fd(), unix.F_SETFL, unix.O_DIRECT)
	return &directReader{disk, holes.NewFinder(disk), owned.AlignedBuffer(chunkSize)}
}

// read returns less at the end of the disk. The result is valid until the next read.
func (r *directReader) read(offset, length int64) ([]byte, error) {
	n, err := unix.Pread(int(r.disk.Fd()), r.buffer[:length], offset)
	if err != nil {
		return nil, &os.PathError{Op: "read", Path: r.disk.Name(), Err: err}
	}
	return r.buffer[:n], nil
}

// firstData returns the first block in a range that is not zeroes, or nil.
func (r *directReader) firstData(ctx context.Context, from, to int64) (*Sample, error) {
	for offset := r.skipHole(from, to); offset < to; offset = r.skipHole(offset, to) {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		wholeBlocks := (to - offset + blockSize - 1) / blockSize * blockSize
		chunk, err := r.read(offset, min(chunkSize, wholeBlocks))
		if err != nil || len(chunk) == 0 {
			return nil, err
		}
		for block := range slices.Chunk(chunk, blockSize) {
			if !reduce.IsZero(block) {
				return &Sample{offset, digestOf(block)}, nil
			}
			offset += blockSize
		}
	}
	return nil, nil
}

// skipHole does not ask about what one read covers, since ZFS may sync its pool before it answers.
func (r *directReader) skipHole(offset, end int64) int64 {
	if end-offset <= chunkSize {
		return offset
	}
	return min(r.holes.NextData(offset)/blockSize*blockSize, end)
}
