package cache

import (
	"errors"
	"os"
	"sync/atomic"
	"time"

	"handoff/storage/internal/blockstore"
	"handoff/storage/internal/index"
)

// Room is how far a cache can grow. It is not set aside, so other guests' caches may take it first.
type Room struct {
	// Bytes counts the blocks that it can still take, and Held those that it has.
	Bytes int64 `json:"bytes"`
	Held  int64 `json:"held"`
	// LacksSpace means that the free space is the limit, and not the quota.
	LacksSpace bool `json:"lacks_space,omitempty"`
}

// A budget is what one open cache may still take. The mutex of that cache guards it.
type budget struct {
	// All caches count against the quota.
	quota int64
	used  *atomic.Int64
	// space is this one's share of the free space.
	space int64
}

func (b *budget) takeSlot() (isTaken bool) {
	if b.space < blockSize {
		return false
	}
	if b.used.Add(blockstore.SlotSize) > b.quota {
		b.used.Add(-blockstore.SlotSize)
		return false
	}
	b.space -= blockSize
	return true
}

func (b *budget) freeSlots(slots int64) {
	b.used.Add(-slots * blockSize) // The space for their digests stays allocated.
	b.space += slots * blockSize
}

// Room returns how far the cache can grow, which is not at all if it has no store.
func (c *Cache) Room() Room {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.blocks == nil {
		return Room{LacksSpace: true}
	}
	inQuota := max(0, c.budget.quota-c.budget.used.Load()) / blockstore.SlotSize
	inSpace := max(0, c.budget.space) / blockSize
	return Room{
		Bytes:      min(inQuota, inSpace) * blockSize,
		Held:       c.blocks.Len() * blockSize,
		LacksSpace: inSpace < inQuota,
	}
}

// Sync returns once all that Keep had room for is on disk. It fails if the cache has been dropped since Open.
func (c *Cache) Sync() error {
	reader := c.newReader()
	if reader == nil {
		return nil // It has kept nothing, and Refused says so.
	}
	defer reader.Close()
	if err := reader.Sync(); err != nil {
		return err
	}
	if c.caches.loadRecord(c.record.UUID).Lineage != c.record.Lineage {
		return errors.New("the guest's cache has been dropped meanwhile")
	}
	return nil
}

// shareOfGuestsHere limits the caches of guests that run here, to leave room for those that are still to come.
func shareOfGuestsHere(quota int64) int64 { return quota / 2 }

// withMargin allows for what takeSlot does not count, such as records and the file system's own
// blocks. Without it, a cache that has been filled to the quota would be over it, and be dropped.
func withMargin(quota int64) int64 {
	const forRecords = 256 << 10
	return max(quota, quota+min(quota/16, forRecords+quota/1000)) // The sum may overflow.
}

// hasRoomForIndex holds a disk's index to the quota, and to a quarter of the free space.
func (c *Caches) hasRoomForIndex(disk *cachedDisk, quota int64) bool {
	size, sizeErr := index.MostSpace(disk.layer())
	free, _, freeErr := freeSpace(c.stateDir)
	return sizeErr == nil && freeErr == nil && size <= free/4 && c.measure()+size <= quota
}

func (c *Caches) lastUse(uuid string) (time.Time, error) {
	stat, err := os.Stat(c.recordPath(uuid))
	if err != nil {
		stat, err = os.Stat(c.dir(uuid))
	}
	if err != nil {
		return time.Time{}, err
	}
	return stat.ModTime(), nil
}

func (c *Caches) noteUse(uuid string) {
	_ = os.Chtimes(c.recordPath(uuid), time.Time{}, time.Now()) // If this fails, the cache only expires sooner.
}

func (c *Caches) measure() (bytes int64) {
	for _, entry := range c.List() {
		bytes += entry.Bytes
	}
	return bytes
}
