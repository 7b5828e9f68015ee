package storage

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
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
// left. Guests are named by their UUID, which must be safe as a file name.
type Caches struct {
	stateDir, runDir string
	// used is measured whenever a cache is opened, and counted on from there.
	used atomic.Int64

	mu   sync.Mutex
	open map[string]*Cache
}

// NewCaches returns the caches in a state directory. Their key lives in the run directory.
func NewCaches(stateDir, runDir string) *Caches {
	return &Caches{stateDir: stateDir, runDir: runDir, open: map[string]*Cache{}}
}

type cacheRecord struct {
	UUID string `json:"uuid"`
	Name string `json:"name"`
	// Key tells the key that the blocks were stored under from any other.
	Key   string   `json:"key"`
	Disks []string `json:"disks,omitempty"`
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
}

func (c *Caches) dir(uuid string) string { return filepath.Join(c.stateDir, "cache", uuid) }

// List returns the caches, the latest used first.
func (c *Caches) List() []CacheEntry {
	entries := []CacheEntry{}
	dirs, _ := filepath.Glob(c.dir("*"))
	for _, dir := range dirs {
		// A cache whose record cannot be read is still listed, so that it can be dropped.
		record, _ := durable.Load[cacheRecord](filepath.Join(dir, cacheFile))
		entry := CacheEntry{UUID: filepath.Base(dir), Name: record.Name, Disks: append([]string{}, record.Disks...)}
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

// Sweep drops what has expired, and then the least lately used until the rest fit the quota.
func (c *Caches) Sweep(quota int64, expiry time.Duration) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, entry := range c.List() {
		if c.open[entry.UUID] != nil || entry.Bytes <= quota && time.Since(entry.Used) < expiry {
			quota -= entry.Bytes
		} else {
			err = errors.Join(err, c.Drop(entry.UUID))
		}
	}
	return err
}

// key is made anew after each boot, so that no guest's memory can be read from a
// host that is switched off.
func (c *Caches) key(uuid string) (key [sha256.Size]byte, name string, err error) {
	path := filepath.Join(c.runDir, "cache.key")
	secret, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		secret = []byte(rand.Text())
		err = durable.WriteFile(path, secret, 0o600)
	}
	key = sha256.Sum256(append(secret, uuid...))
	sum := sha256.Sum256(key[:])
	return key, hex.EncodeToString(sum[:8]), err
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
	c.used.Store(0)
	for _, entry := range c.List() {
		c.used.Add(entry.Bytes)
	}
	cache := &Cache{caches: c, dir: c.dir(uuid), closed: make(chan struct{})}
	c.open[uuid] = cache
	cache.record, _ = durable.Load[cacheRecord](filepath.Join(cache.dir, cacheFile))
	key, keyName, err := c.key(uuid)
	fresh := cache.record.Key != keyName
	cache.record.UUID, cache.record.Name, cache.record.Key = uuid, name, keyName
	if err == nil && durable.Save(filepath.Join(cache.dir, cacheFile), cache.record) == nil {
		cache.blocks, _ = openBlockStore(cache.dir, key, fresh, func() bool {
			room -= blockSize
			return room >= 0 && c.used.Add(blockSize+digestSize) <= quota
		})
	}
	for _, path := range cache.record.Disks {
		if NewDepartures(c.stateDir).LeftBy(uuid, path) {
			if file, err := os.Open(path); err == nil {
				cache.left = append(cache.left, leftDisk{file: file, indexPath: c.indexPath(uuid, path)})
			}
		}
	}
	return cache
}

func (c *Caches) indexPath(uuid, disk string) string {
	return filepath.Join(c.dir(uuid), fileName(disk)+".index")
}

// NoteLeft records the disks that a guest has just left here.
func (c *Caches) NoteLeft(uuid, name string, disks []string) error {
	path := filepath.Join(c.dir(uuid), cacheFile)
	record, _ := durable.Load[cacheRecord](path)
	stale, _ := filepath.Glob(filepath.Join(c.dir(uuid), "*.index"))
	for _, index := range stale {
		if err := owned.Private(c.dir(uuid)).Remove(filepath.Base(index)); err != nil {
			return err
		}
	}
	record.UUID = uuid
	record.Name = name
	record.Disks = slices.DeleteFunc(slices.Clone(disks), IsDevice)
	if len(record.Disks) == 0 {
		return nil
	}
	return durable.Save(path, record)
}

// IndexLeft does now what a returning guest would otherwise wait for.
func (c *Caches) IndexLeft(ctx context.Context) {
	for _, entry := range c.List() {
		for _, path := range entry.Disks {
			disk := leftDisk{indexPath: c.indexPath(entry.UUID, path)}
			if ifExists(disk.indexPath) != "" || !NewDepartures(c.stateDir).LeftBy(entry.UUID, path) {
				continue
			}
			disk.file, _ = os.Open(path)
			if disk.file != nil {
				disk.build(ctx)
				disk.file.Close()
			}
		}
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
