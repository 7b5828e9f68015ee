package cache

import (
	"context"
	"sync"

	"handoff/reduce"
)

const blockSize = reduce.BlockSize

// A Cache is one guest's, in use. After WriteInventory it is a base for the decoder,
// with its blocks numbered as the inventory lists them. The zero value is empty, keeps
// nothing, and is not to be closed.
type Cache struct {
	caches *Caches
	record cacheRecord
	closed chan struct{} // closed by release

	// Readers share this while they use the files, and hold mu only for a moment.
	reading sync.RWMutex

	mu      sync.Mutex
	blocks  *sharedStore // It is nil if there can be none, and changes only under the mutex of the Caches too.
	left    []*cachedDisk
	listed  []place
	refused int64 // It counts the bytes that were not kept because there is no store.

	allowance allowance
}

// A place is a slot of the block store, or a block of a left disk.
type place struct {
	disk  int32 // -1 for the store
	block uint32
}

// takeLeft gives the caller the disks that the guest left here, to close.
func (c *Cache) takeLeft() []*cachedDisk {
	c.mu.Lock()
	defer c.mu.Unlock()
	left := c.left
	c.left = nil
	return left
}

// indexLeft must not hold the lock, for which a later Open would wait.
func (c *Cache) indexLeft(ctx context.Context) {
	for _, disk := range c.takeLeft() {
		isOpen := disk.openOrBuildIndex(ctx)
		c.mu.Lock()
		if isOpen && !c.isClosed() {
			c.left = append(c.left, disk)
		} else {
			disk.close()
		}
		c.mu.Unlock()
	}
}

// lendShelf returns nil if the cache has no store, or has been closed.
func (c *Cache) lendShelf() *storeShelf {
	if c.caches == nil {
		return nil
	}
	c.caches.mu.Lock()
	defer c.caches.mu.Unlock()
	return c.caches.lend(c.record.UUID, c.blocks)
}

func (c *Cache) ownShelf() *storeShelf {
	shelf := c.lendShelf()
	if shelf != nil {
		shelf.isOwn = true
	}
	return shelf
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
		c.allowance.giveBack(c.blocks.Prune())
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
	c.mu.Unlock()
	if p.disk >= 0 {
		return left[p.disk].index.Read(int64(p.block), block, digest) == nil
	}
	return store.ReadOwn(int64(p.block), block, digest) == nil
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
// It waits for no other guest's cache, since this guest may be paused.
func (c *Cache) Close() {
	if c.isClosed() {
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

// release is for a caller that has locked the guest.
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
		c.caches.giveBack(c.record.UUID, store)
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
