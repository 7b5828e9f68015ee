package storage

import (
	"cmp"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"handoff/internal/durable"
	"handoff/internal/owned"
)

const cacheFile = "cache.json"

// Caches holds, for each guest that is elsewhere, what this host has of it: blocks that a
// peer sent ahead or before a failure, memory that it left, and indexes of the disks that it
// left. A member of a group keeps its cache once it is here, for the other members.
// Guests are named by their UUID, which must be safe as a file name.
type Caches struct {
	stateDir, runDir string
	// used is measured whenever a cache is opened, and counted on from there.
	used    atomic.Int64
	fellows fellows

	mu   sync.Mutex
	open map[string]*Cache
	// stores has the latest that is in use, of each guest.
	stores map[string]*blockStore
}

// NewCaches returns the caches in a state directory. Their key lives in the run directory.
func NewCaches(stateDir, runDir string) *Caches {
	return &Caches{stateDir: stateDir, runDir: runDir, open: map[string]*Cache{}, stores: map[string]*blockStore{}}
}

type cacheRecord struct {
	UUID string `json:"uuid"`
	Name string `json:"name"`
	// Key tells the key that the blocks were stored under from any other.
	Key   string   `json:"key"`
	Disks []string `json:"disks,omitempty"`
	// Lineage is drawn anew whenever the blocks are lost.
	Lineage string `json:"lineage,omitempty"`
	IsHere  bool   `json:"here,omitempty"`
}

func (cacheRecord) FormatVersion() int { return 1 }

// A CacheEntry describes one guest's cache.
type CacheEntry struct {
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
func (c *Caches) List() []CacheEntry {
	entries := []CacheEntry{}
	dirs, _ := filepath.Glob(c.dir("*"))
	for _, dir := range dirs {
		// A cache whose record cannot be read is still listed, so that it can be dropped.
		record := c.loadRecord(filepath.Base(dir))
		entry := CacheEntry{UUID: filepath.Base(dir), Name: record.Name, Disks: append([]string{}, record.Disks...), IsHere: record.IsHere}
		if stat, err := os.Stat(cmp.Or(ifExists(filepath.Join(dir, cacheFile)), dir)); err == nil {
			entry.Bytes, entry.Used = allocatedIn(dir), stat.ModTime()
			entries = append(entries, entry)
		}
	}
	slices.SortFunc(entries, func(a, b CacheEntry) int { return b.Used.Compare(a.Used) })
	return entries
}

func ifExists(path string) string {
	if _, err := os.Stat(path); err != nil {
		return ""
	}
	return path
}

func allocatedIn(dir string) (bytes int64) {
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if stat, err := file.Info(); err == nil {
			bytes += system(stat).Blocks * sectorSize
		}
	}
	return bytes
}

// Drop removes a guest's cache. A handoff that is using it goes on.
func (c *Caches) Drop(uuid string) error { return owned.Private(c.dir("")).Remove(uuid) }

// shareOfGuestsHere leaves room for the guests that are still to come.
func shareOfGuestsHere(quota int64) int64 { return quota / 2 }

// Sweep drops what has expired, and then the least lately used until the rest fit the quota.
func (c *Caches) Sweep(quota int64, expiry time.Duration) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	quotaHere := shareOfGuestsHere(quota)
	for _, entry := range c.List() {
		fits := entry.Bytes <= quota && (!entry.IsHere || entry.Bytes <= quotaHere)
		if c.open[entry.UUID] == nil && (!fits || time.Since(entry.Used) >= expiry) {
			err = errors.Join(err, c.Drop(entry.UUID))
			continue
		}
		quota -= entry.Bytes
		if entry.IsHere {
			quotaHere -= entry.Bytes
		}
	}
	return err
}

func (c *Caches) measure() (bytes int64) {
	for _, entry := range c.List() {
		bytes += entry.Bytes
	}
	return bytes
}

func (c *Caches) recordPath(uuid string) string { return filepath.Join(c.dir(uuid), cacheFile) }

// loadRecord returns a blank record if there is none that can be read.
func (c *Caches) loadRecord(uuid string) cacheRecord {
	record, _ := durable.Load[cacheRecord](c.recordPath(uuid))
	record.UUID = uuid
	return record
}

func (c *Caches) updateRecord(uuid string, update func(*cacheRecord)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	record := c.loadRecord(uuid)
	update(&record)
	return durable.Save(c.recordPath(uuid), record)
}

// Open never fails: a cache that cannot be used is empty, and keeps nothing. It closes the
// guest's cache for whoever had it. All caches stay within quota, and this one grows by at
// most room.
func (c *Caches) Open(uuid, name string, quota, room int64) *Cache {
	c.mu.Lock()
	defer c.mu.Unlock()
	if earlier := c.open[uuid]; earlier != nil {
		earlier.release()
	}
	c.used.Store(c.measure())
	cache := &Cache{caches: c, record: c.loadRecord(uuid), closed: make(chan struct{})}
	cache.record.Name = name
	cache.record.IsHere = false
	cache.blocks = c.openStore(&cache.record, func() bool {
		room -= blockSize
		return room >= 0 && c.used.Add(blockSize+digestSize+outlineSize) <= quota
	})
	cache.left = c.openLeft(uuid)
	c.open[uuid] = cache
	return cache
}

// openStore saves the record, and returns nil if the cache can have no blocks.
func (c *Caches) openStore(record *cacheRecord, mayGrow func() bool) *blockStore {
	key, keyName, err := c.key(record.UUID)
	flags := os.O_RDWR | os.O_CREATE
	if record.Key != keyName {
		flags |= os.O_TRUNC
	}
	if record.Key != keyName || record.Lineage == "" {
		record.Key, record.Lineage = keyName, rand.Text()
	}
	if err != nil || durable.Save(c.recordPath(record.UUID), *record) != nil {
		return nil
	}
	store, err := openBlockStore(c.dir(record.UUID), key, flags)
	if err != nil {
		return nil
	}
	store.startWriting(mayGrow)
	store.users = 1
	c.stores[record.UUID] = store
	return store
}

// borrowShelf returns nil if there are no blocks of a guest.
func (c *Caches) borrowShelf(uuid string) *storeShelf {
	c.mu.Lock()
	defer c.mu.Unlock()
	key, keyName, err := c.key(uuid)
	if err != nil || c.loadRecord(uuid).Key != keyName {
		return nil
	}
	if c.stores[uuid] == nil {
		store, err := openBlockStore(c.dir(uuid), key, os.O_RDONLY)
		if err != nil {
			return nil
		}
		c.stores[uuid] = store
	}
	_ = os.Chtimes(c.recordPath(uuid), time.Time{}, time.Now()) // If this fails, the cache only expires sooner.
	return c.lend(uuid, c.stores[uuid])
}

// lend and giveBack are for a caller that holds c.mu.
func (c *Caches) lend(uuid string, store *blockStore) *storeShelf {
	store.users++
	return &storeShelf{blockStore: store, giveBack: func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.giveBack(uuid, store)
	}}
}

func (c *Caches) giveBack(uuid string, store *blockStore) {
	store.users--
	if store.users > 0 {
		return
	}
	store.close()
	if c.stores[uuid] == store {
		delete(c.stores, uuid)
	}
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
func (c *Caches) KeepsMemory(uuid string) bool { return ifExists(c.memoryMark(uuid)) != "" }
