package cache

import (
	"sync"
	"sync/atomic"

	"handoff/reduce"
	"handoff/storage/internal/blockstore"
	"handoff/storage/internal/index"
)

// A shelf is one part of a library.
type shelf interface {
	reduce.Shelf
	Find(reduce.Tag) (block int64, digest reduce.Digest, found bool)
	FindSimilar(feature uint32) (block int64, found bool)
	close()
}

// A storeShelf is the blocks of a guest's cache.
type storeShelf struct {
	*blockstore.Store
	isOwn    bool
	giveBack func()
}

func (s *storeShelf) Read(first int64, data []byte, digests []reduce.Digest) []int {
	if s.isOwn {
		return s.ReadOwn(first, data, digests)
	}
	return s.Store.Read(first, data, digests)
}

func (s *storeShelf) close() { s.giveBack() }

// An indexShelf is a base, or a guest's disk.
type indexShelf struct {
	index *index.Index
	// openImage comes before the first read. That may take qemu-img, and most bases are never read.
	openImage func()
	// hasOutlines is false for a base, whose features are those of sketches.
	hasOutlines bool
	// mayDiffer means that the disk may have been written since it was indexed. A block is then read
	// before it is offered, which costs less than a repair.
	mayDiffer atomic.Bool
	release   func()
}

// openBaseShelf returns nil for an index that cannot be read.
func openBaseShelf(base index.Indexed) *indexShelf {
	x, err := index.Map(base.Index)
	if err != nil {
		return nil
	}
	openImage := sync.OnceFunc(func() { index.AttachImage(x, base.Layer) })
	return &indexShelf{index: x, openImage: openImage, release: x.Close}
}

func newDiskShelf(disk *cachedDisk, isInUse bool) *indexShelf {
	s := &indexShelf{index: disk.index, openImage: func() {}, hasOutlines: true, release: disk.close}
	s.mayDiffer.Store(isInUse)
	return s
}

func (s *indexShelf) Find(tag reduce.Tag) (block int64, digest reduce.Digest, found bool) {
	block, digest, found = index.FindShortHash(s.index, tag)
	if !found {
		return 0, reduce.Digest{}, false
	}
	if s.mayDiffer.Load() && s.Read(block, make([]byte, blockSize), make([]reduce.Digest, 1)) != nil {
		return 0, reduce.Digest{}, false
	}
	return block, digest, true
}

func (s *indexShelf) FindSimilar(feature uint32) (int64, bool) {
	if !s.hasOutlines {
		return 0, false
	}
	block, found := s.index.Features().Find(uint64(feature))
	return int64(block), found
}

func (s *indexShelf) Read(first int64, data []byte, digests []reduce.Digest) []int {
	s.openImage()
	damaged := s.index.Read(first, data, digests)
	if damaged != nil {
		s.mayDiffer.Store(true)
	}
	return damaged
}

func (s *indexShelf) close() { s.release() }
