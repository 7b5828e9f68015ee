package cache

import (
	"context"
	"sync"

	"handoff/reduce"
)

const blockSize = reduce.BlockSize

// A Cache is one guest's, while a handoff uses it. After WriteInventory it is a base for the decoder,
// with its blocks numbered as the inventory lists them. The zero value is empty, and keeps
// nothing.
type Cache struct {
	caches *Caches
	record storedCache
	closed chan struct{} // closed by release

	// Readers share this while they use the files, and hold mu only for a moment.
	reading sync.RWMutex

	mu sync.Mutex
	// blocks is nil if no store could be opened. To change it takes the mutex of the Caches as well.
	blocks *sharedStore
	left   []*cachedDisk
	listed []blockAddress
	// refused counts the bytes that were not kept because there is no store.
	refused int64

	budget budget
}

// A blockAddress is a slot of the block store, or a block of a left disk.
type blockAddress struct {
	disk  int32 // -1 for the store
	block uint32
}

// takeLeft returns the disks that the guest left here. The caller must close them.
func (c *Cache) takeLeft() []*cachedDisk {
	c.mu.Lock()
	defer c.mu.Unlock()
	left := c.left
	c.left = nil
	return left
}

// indexLeft builds indexes without holding c.mu, since a later Open would have to wait for that.
func (c *Cache) indexLeft(ctx context.Context) {
	left := c.takeLeft()
	if len(left) == 0 {
		return
	}
	scratch := c.caches.newScratchSpace()
	for _, disk := range left {
		isOpen := disk.openOrBuildIndex(ctx, scratch)
		c.mu.Lock()
		if isOpen && !c.isClosed() {
			c.left = append(c.left, disk)
		} else {
			disk.close()
		}
		c.mu.Unlock()
	}
}

// newReader returns nil if the cache has no store, or has been closed.
func (c *Cache) newReader() *sharedStore {
	if c.caches == nil {
		return nil
	}
	c.caches.mu.Lock()
	defer c.caches.mu.Unlock()
	return c.blocks.addUser()
}

// Lineage stays the same for as long as the cache keeps its blocks. It is "" if it can have none.
func (c *Cache) Lineage() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.blocks == nil {
		return ""
	}
	return c.record.Lineage
}

// Keep stores a block, while there is room.
func (c *Cache) Keep(digest reduce.Digest, block []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.blocks != nil {
		c.blocks.Put(digest, block)
	} else {
		c.refused += blockSize
	}
}

// Prune frees the blocks that have been neither read nor kept since Open.
func (c *Cache) Prune() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.blocks != nil {
		c.budget.freeSlots(c.blocks.Prune())
	}
}

// Refused returns how many bytes Keep had no room for.
func (c *Cache) Refused() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.blocks == nil {
		return c.refused
	}
	return c.blocks.Refused()
}

// isKeeping reports whether Keep has stored every block so far, and can be expected to store the next.
func (c *Cache) isKeeping() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.blocks != nil && c.blocks.Refused() == 0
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
	at := c.listed[number]
	left := c.left
	store := c.blocks
	c.mu.Unlock()
	if at.disk >= 0 {
		return left[at.disk].index.Read(int64(at.block), block, digest) == nil
	}
	return store.ReadOwn(int64(at.block), block, digest) == nil
}

// Closed returns a channel that is closed by Close, or when a later Open takes the cache over.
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
// It waits for no other guest's cache, since this guest may be paused.
func (c *Cache) Close() {
	if c.caches == nil || c.isClosed() {
		return
	}
	uuid := c.record.UUID
	defer c.caches.lockGuest(uuid)()
	if c.isClosed() {
		return // A later user has taken it over meanwhile.
	}
	if c.release() {
		_ = c.caches.Drop(uuid) // A cache that cannot be dropped now expires by itself.
	} else {
		c.caches.noteUse(uuid)
	}
}

// release closes the cache's files. The caller has locked the guest.
func (c *Cache) release() (empty bool) {
	c.reading.Lock()
	defer c.reading.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, disk := range c.left {
		disk.close()
	}
	empty = len(c.record.Disks) == 0
	if store := c.detachStore(); store != nil {
		store.StopWriting()
		empty = empty && store.IsEmpty()
		store.Close()
	}
	c.left, c.listed = nil, nil
	close(c.closed)
	return empty
}

// detachStore is for a caller that holds c.mu.
func (c *Cache) detachStore() *sharedStore {
	c.caches.mu.Lock()
	defer c.caches.mu.Unlock()
	delete(c.caches.open, c.record.UUID)
	store := c.blocks
	c.blocks = nil
	return store
}
