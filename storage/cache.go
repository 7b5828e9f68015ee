package storage

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"handoff/internal/owned"
	"handoff/reduce"
)

// A Cache is one guest's, in use. After WriteInventory it is a base for the decoder,
// with its blocks numbered as the inventory lists them. The zero value is empty, keeps
// nothing, and is not to be closed.
type Cache struct {
	caches *Caches
	dir    string
	record cacheRecord
	closed chan struct{} // closed by release

	// Readers share this while they use the files, and hold mu only for a moment.
	reading sync.RWMutex

	mu      sync.Mutex
	blocks  *blockStore // nil if there can be none
	left    []leftDisk
	listed  []place
	refused int64 // It counts the bytes that were not kept because there is no store.
}

// A place is a slot of the block store, or a block of a left disk.
type place struct {
	disk  int32 // -1 for the store
	block uint32
}

// A leftDisk is held open, as the guest's return moves it aside. It is read as a plain
// file, which for qcow2 is the top layer's clusters.
type leftDisk struct {
	file      *os.File
	indexPath string
	index     *Index
}

func (d leftDisk) layer() Layer { return Layer{fmt.Sprintf("/proc/self/fd/%d", d.file.Fd()), Raw} }

// build leaves no index if it fails.
func (d leftDisk) build(ctx context.Context) {
	draft := d.indexPath + "." + rand.Text() + ".index"
	dir := owned.Private(filepath.Dir(draft))
	_, err := writeIndex(ctx, d.layer(), draft, 0)
	if err == nil {
		err = dir.Rename(filepath.Base(draft), filepath.Base(d.indexPath))
	}
	if err != nil {
		_ = dir.Remove(filepath.Base(draft)) // A draft that stays goes with the cache.
	}
}

// indexLeft must not hold the lock, for which a later Open would wait.
func (c *Cache) indexLeft(ctx context.Context) {
	c.mu.Lock()
	left := c.left
	c.left = nil
	c.mu.Unlock()
	for _, disk := range left {
		var err error
		if disk.index, err = openIndex(disk.indexPath, disk.layer()); err != nil {
			disk.build(ctx)
			disk.index, err = openIndex(disk.indexPath, disk.layer())
		}
		c.mu.Lock()
		if err == nil && !c.isClosed() {
			c.left = append(c.left, disk)
		} else {
			disk.close()
		}
		c.mu.Unlock()
	}
}

func (d leftDisk) close() {
	d.file.Close()
	if d.index != nil {
		d.index.Close()
	}
}

// Keep stores a block, while there is room.
func (c *Cache) Keep(digest reduce.Digest, block []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.blocks != nil {
		c.blocks.put(digest, block)
	} else {
		c.refused += blockSize
	}
}

// Prune frees the blocks that have been neither read nor kept since Open.
func (c *Cache) Prune() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.blocks != nil {
		c.blocks.prune()
	}
}

// Refused returns how many bytes Keep had no room for.
func (c *Cache) Refused() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.blocks == nil {
		return c.refused
	}
	return c.blocks.refused
}

// Find implements reduce.Base. Only an encoder finds blocks.
func (*Cache) Find(reduce.Digest) (int64, bool) { return 0, false }

// Features implements reduce.Base.
func (*Cache) Features() reduce.FeatureTable { return nil }

// Read implements reduce.Base.
func (c *Cache) Read(first int64, data []byte, digests []reduce.Digest) (damaged []int) {
	c.reading.RLock()
	defer c.reading.RUnlock()
	for i := range digests {
		if !c.read(first+int64(i), data[i*blockSize:][:blockSize], digests[i:i+1]) {
			damaged = append(damaged, i)
		}
	}
	return damaged
}

func (c *Cache) read(number int64, block []byte, digest []reduce.Digest) (whole bool) {
	c.mu.Lock()
	if number >= int64(len(c.listed)) {
		c.mu.Unlock()
		return false
	}
	p, left, store := c.listed[number], c.left, c.blocks
	if p.disk >= 0 {
		c.mu.Unlock()
		return left[p.disk].index.Read(int64(p.block), block, digest) == nil
	}
	digest[0] = store.digests[p.block]
	c.mu.Unlock()

	whole = store.read(p.block, digest[0], block)
	c.mu.Lock()
	defer c.mu.Unlock()
	store.noteRead(p.block, whole)
	return whole
}

// Closed is closed once the cache is, by its user or for a later one.
func (c *Cache) Closed() <-chan struct{} { return c.closed }

func (c *Cache) isClosed() bool {
	select {
	case <-c.closed:
		return true
	default:
		return false
	}
}

// Close can be repeated. Afterwards the cache reads as damaged, and keeps nothing.
func (c *Cache) Close() {
	c.caches.mu.Lock()
	defer c.caches.mu.Unlock()
	if c.caches.open[c.record.UUID] != c {
		return
	}
	delete(c.caches.open, c.record.UUID)
	if c.release() {
		_ = c.caches.Drop(c.record.UUID) // A cache that cannot be dropped now expires by itself.
	}
}

func (c *Cache) release() (empty bool) {
	c.reading.Lock()
	defer c.reading.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, disk := range c.left {
		disk.close()
	}
	empty = (c.blocks == nil || c.blocks.close() == 0) && len(c.record.Disks) == 0
	c.blocks, c.left, c.listed = nil, nil, nil
	close(c.closed)
	return empty
}
