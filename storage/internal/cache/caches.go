// Package cache keeps what this host has of guests that run elsewhere. When one of them comes, it answers
// the source's lookups from that guest's cache, from its group's, and from the bases.
package cache

import (
	"context"
	"crypto/rand"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/storage/internal/blockstore"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/keylock"
)

const cacheFile = "cache.json"

// Caches holds, for each guest that is elsewhere, what this host has of it: blocks that a
// peer sent ahead or before a failure, memory that it left, and indexes of the disks that it
// left. A member of a group keeps its cache once it is here, for the other members.
// Guests are named by their UUID, which must be safe as a file name.
type Caches struct {
	stateDir, runDir string
	// used is measured whenever a cache is opened, and counted on from there.
	used            atomic.Int64
	keys            keyring
	arrivingMembers arrivingMembers
	guests          keylock.Locks

	// mu is never held while a file is used, since a paused guest may wait for it.
	mu   sync.Mutex
	open map[string]*Cache
	// stores has, for each guest, the newest store that somebody is using.
	stores map[string]*sharedStore
}

// NewCaches returns the caches in a state directory. Their key lives in the run directory.
func NewCaches(stateDir, runDir string) *Caches {
	return &Caches{
		stateDir: stateDir, runDir: runDir, keys: keyring{stateDir: stateDir, runDir: runDir},
		open: map[string]*Cache{}, stores: map[string]*sharedStore{},
	}
}

// lockGuest waits until nobody else is opening, closing or dropping a guest's cache.
func (c *Caches) lockGuest(uuid string) (unlock func()) {
	unlock, _ = c.guests.Lock(context.Background(), uuid) // It fails only if its context ends.
	return unlock
}

// opened returns nil if nobody has the guest's cache.
func (c *Caches) opened(uuid string) *Cache {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.open[uuid]
}

// A storedCache is the record in a cache's directory.
type storedCache struct {
	UUID string `json:"uuid"`
	Name string `json:"name"`
	// Key is the name of the key that the blocks are stored under.
	Key   string   `json:"key"`
	Disks []string `json:"disks,omitempty"`
	// Lineage is a random text that is replaced whenever the blocks are lost.
	Lineage string `json:"lineage,omitempty"`
	IsHere  bool   `json:"here,omitempty"`
	// IsOfPlainDisks means that no block has come from an encrypted disk. Releases up to 0.2.0 do not say.
	IsOfPlainDisks bool `json:"plain_disks,omitempty"`
}

func (storedCache) FormatVersion() int { return 1 }

// An Entry describes one guest's cache.
type Entry struct {
	UUID  string    `json:"uuid"`
	Name  string    `json:"domain"`
	Bytes int64     `json:"bytes"`
	Used  time.Time `json:"used"`
	// Disks are those that the guest left here. They are not ours, and not counted.
	Disks []string `json:"left_disks"`
	// IsHere means that the guest is on this host, and its cache serves its group.
	IsHere bool `json:"here,omitempty"`
}

func (c *Caches) dir(uuid string) string { return filepath.Join(c.stateDir, "cache", uuid) }

// List returns the caches, the latest used first.
func (c *Caches) List() []Entry {
	entries := []Entry{}
	dirs, _ := filepath.Glob(c.dir("*"))
	for _, dir := range dirs {
		// A cache whose record cannot be read is still listed, so that it can be dropped.
		record := c.loadRecord(filepath.Base(dir))
		entry := Entry{UUID: record.UUID, Name: record.Name, IsHere: record.IsHere}
		entry.Disks = append([]string{}, record.Disks...) // In JSON it must be a list, even if it is empty.
		if used, err := c.lastUse(entry.UUID); err == nil {
			entry.Bytes = hostfile.AllocatedIn(dir)
			entry.Used = used
			entries = append(entries, entry)
		}
	}
	slices.SortFunc(entries, func(a, b Entry) int { return b.Used.Compare(a.Used) })
	return entries
}

// Drop removes a guest's cache. A handoff that is using it goes on.
func (c *Caches) Drop(uuid string) error { return owned.Private(c.dir("")).Remove(uuid) }

func (c *Caches) recordPath(uuid string) string { return filepath.Join(c.dir(uuid), cacheFile) }

// loadRecord returns a blank record if there is none that can be read.
func (c *Caches) loadRecord(uuid string) storedCache {
	record, _ := durable.Load[storedCache](c.recordPath(uuid))
	record.UUID = uuid
	return record
}

func (c *Caches) updateRecord(uuid string, update func(*storedCache)) error {
	defer c.lockGuest(uuid)()
	record := c.loadRecord(uuid)
	update(&record)
	return durable.Save(c.recordPath(uuid), record)
}

// Open never fails: a cache that cannot be used is empty, and keeps nothing. It closes the
// guest's cache for whoever had it. All caches stay within quota, and this one grows by at
// most room.
func (c *Caches) Open(uuid, name string, quota, room int64) *Cache {
	return c.openCache(uuid, name, budget{quota: quota, used: &c.used, space: room}, false)
}

// OpenVolatile is Open for a guest with an encrypted disk. The cache's key is never on disk,
// whatever KeepKey says. Blocks that it has under another key are dropped.
func (c *Caches) OpenVolatile(uuid, name string, quota, room int64) *Cache {
	return c.openCache(uuid, name, budget{quota: quota, used: &c.used, space: room}, true)
}

func (c *Caches) openCache(uuid, name string, limits budget, isVolatile bool) *Cache {
	defer c.lockGuest(uuid)()
	if earlier := c.opened(uuid); earlier != nil {
		earlier.release()
	}
	cache := &Cache{caches: c, record: c.loadRecord(uuid), closed: make(chan struct{}), budget: limits}
	cache.record.Name = name
	cache.record.IsHere = false
	if store := c.openStore(&cache.record, isVolatile); store != nil {
		store.StartWriting(cache.budget.takeSlot)
		cache.blocks = c.share(uuid, store)
	}
	cache.left = c.openLeft(uuid)
	c.used.Store(max(0, c.measure()-blockSize)) // withMargin allows for its own record.
	c.mu.Lock()
	defer c.mu.Unlock()
	c.open[uuid] = cache
	return cache
}

// openStore saves the record, and returns nil if the cache can have no blocks.
func (c *Caches) openStore(record *storedCache, isVolatile bool) *blockstore.Store {
	key, err := c.keys.choose(*record, isVolatile)
	if err != nil || os.MkdirAll(c.dir(record.UUID), 0o700) != nil {
		return nil
	}
	flags := os.O_RDWR | os.O_CREATE
	if record.Key != key.name {
		flags |= os.O_TRUNC
		record.Key = key.name
		record.Lineage = ""
		record.IsOfPlainDisks = !isVolatile
	}
	// The record is saved last, so that it never names a key while blocks under an earlier one are still there.
	store, err := blockstore.Open(c.dir(record.UUID), key.bytes, flags)
	if err != nil {
		return nil
	}
	if record.Lineage == "" || store.IsEmpty() && len(record.Disks) == 0 {
		record.Lineage = rand.Text()
	}
	if durable.Save(c.recordPath(record.UUID), *record) != nil {
		store.Close()
		return nil
	}
	return store
}

type memoryMark struct{}

func (memoryMark) FormatVersion() int { return 1 }

func (c *Caches) memoryMark(uuid string) string {
	return filepath.Join(c.stateDir, "keep-memory", uuid+".json")
}

// KeepMemory sets whether a host that the guest leaves keeps its memory.
func (c *Caches) KeepMemory(uuid string, keep bool) error {
	if !keep {
		return durable.Remove(c.memoryMark(uuid))
	}
	return durable.Save(c.memoryMark(uuid), memoryMark{})
}

// KeepsMemory reports what KeepMemory set.
func (c *Caches) KeepsMemory(uuid string) bool { return hostfile.Exists(c.memoryMark(uuid)) }
