package cache

import (
	"sync"
	"sync/atomic"

	"handoff/reduce"
	"handoff/storage/internal/index"
)

// A dedupSource is a numbered set of blocks, in which a lookup can find a block or one that is similar to it.
type dedupSource interface {
	reduce.Shelf
	Find(reduce.Tag) (block int64, digest reduce.Digest, found bool)
	FindSimilar(feature uint32) (block int64, found bool)
	Close()
}

// An indexReader reads a base, or a guest's disk.
type indexReader struct {
	index *index.Index
	// openImage is put off until the first read, since it may run qemu-img, and most bases are never read.
	openImage func()
	// hasMinHashes is false for a base, whose index has similarity features instead.
	hasMinHashes bool
	// mayDiffer means that the disk may have been written since it was indexed. A block is then read
	// before it is offered, which costs less than a repair.
	mayDiffer atomic.Bool
	// expected follows the block that was last found. Only Find uses it.
	expected int64
	release  func()
}

// openBaseReader returns nil for an index that cannot be read.
func openBaseReader(base index.Indexed) *indexReader {
	x, err := index.Map(base.Index)
	if err != nil {
		return nil
	}
	openImage := sync.OnceFunc(func() { index.AttachImage(x, base.Layer) })
	return &indexReader{index: x, openImage: openImage, release: x.Close}
}

func newDiskReader(disk *cachedDisk, isInUse bool) *indexReader {
	s := &indexReader{index: disk.index, openImage: func() {}, hasMinHashes: true, release: disk.close}
	s.mayDiffer.Store(isInUse)
	return s
}

func (s *indexReader) Find(shortHash reduce.Tag) (block int64, digest reduce.Digest, found bool) {
	block, digest, found = index.FindShortHash(s.index, shortHash, s.expected)
	if !found {
		return 0, reduce.Digest{}, false
	}
	if s.mayDiffer.Load() && s.Read(block, make([]byte, blockSize), make([]reduce.Digest, 1)) != nil {
		return 0, reduce.Digest{}, false
	}
	s.expected = block + 1
	return block, digest, true
}

func (s *indexReader) FindSimilar(feature uint32) (int64, bool) {
	if !s.hasMinHashes {
		return 0, false
	}
	block, found := s.index.Features().Find(uint64(feature))
	return int64(block), found
}

func (s *indexReader) Read(first int64, data []byte, digests []reduce.Digest) []int {
	s.openImage()
	damaged := s.index.Read(first, data, digests)
	if damaged != nil {
		s.mayDiffer.Store(true)
	}
	return damaged
}

func (s *indexReader) Close() { s.release() }
