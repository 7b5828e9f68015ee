package cache

import (
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"handoff/reduce"
	"handoff/storage/internal/storagetest"
)

// fillUp offers a cache one block more than it says it has room for.
func fillUp(t *testing.T, cache *Cache, firstSeed int) {
	t.Helper()
	room := cache.Room()
	for i := range int(room.Bytes/blockSize) + 1 {
		block := blockOf(firstSeed)
		block[0], block[1] = byte(i), byte(i>>8)
		cache.Keep(reduce.Sum(block), block)
	}
	storagetest.Must(t, cache.Sync())
	if after := cache.Room(); cache.Refused() != blockSize || after.Bytes != 0 || after.Held != room.Held+room.Bytes {
		t.Errorf("its room went from %+v to %+v, and it refused %d bytes", room, after, cache.Refused())
	}
}

func TestRoomIsWhatACacheKeeps(t *testing.T) {
	const limit = 1 << 20
	c := NewCaches(t.TempDir(), t.TempDir())
	bySpace := c.Open("a", "a", plenty, limit/2)
	fillUp(t, bySpace, 1)
	if !bySpace.Room().LacksSpace {
		t.Error("the quota is blamed for a lack of space")
	}
	bySpace.Close()
	byQuota := c.Open("b", "b", limit, plenty)
	defer byQuota.Close()
	if room := byQuota.Room(); room.LacksSpace || room.Bytes > limit/2 || room.Bytes < limit/4 {
		t.Errorf("beside a cache of half the quota, it has %+v", room)
	}
	fillUp(t, byQuota, 2)
}

func TestSweepSparesACacheThatWasFilledToTheQuota(t *testing.T) {
	for _, quota := range []int64{1 << 20, 1<<20 + 3000, 5_000_000} {
		c := NewCaches(t.TempDir(), t.TempDir())
		cache := c.Open("a", "a", quota, plenty)
		fillUp(t, cache, 1)
		cache.Close()
		storagetest.Must(t, c.Sweep(quota, time.Hour))
		if len(c.List()) != 1 {
			t.Errorf("with a quota of %d it was dropped", quota)
		}
	}
}

func TestExpiryCountsFromTheEndOfAUse(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	cache := fill(c, "a", plenty, 1)
	storagetest.Must(t, os.Chtimes(c.recordPath("a"), time.Time{}, time.Now().Add(-2*time.Hour)))
	storagetest.Must(t, c.Sweep(plenty, time.Hour))
	cache.Close()
	storagetest.Must(t, c.Sweep(plenty, time.Hour))
	expect(t, c, "a", 1)
}

func TestSyncFailsForADroppedCache(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	cache := fill(c, "a", plenty, 1)
	defer cache.Close()
	storagetest.Must(t, c.Drop("a"))
	if cache.Sync() == nil {
		t.Error("it claims to have kept the block")
	}
}

// A destination closes the cache at the switchover, while the guest is paused.
func TestClosingACacheWaitsForNoOtherGuests(t *testing.T) {
	for name, work := range map[string]func(*Caches){
		"a sweep":  func(c *Caches) { _ = c.Sweep(plenty, time.Hour) },
		"an open":  func(c *Caches) { c.Open("slow", "slow", plenty, plenty).Close() },
		"a group":  func(c *Caches) { c.openReader("slow") },
		"a record": func(c *Caches) { _ = c.NoteArrived("slow", "slow") },
		"a reload": func(c *Caches) { _ = c.KeepKey(true) },
	} {
		t.Run(name, func(t *testing.T) {
			c := NewCaches(t.TempDir(), t.TempDir())
			cache := fill(c, "paused", plenty, 1)
			// Reading this record lasts until the pipe is closed.
			storagetest.Must(t, os.MkdirAll(c.dir("slow"), 0o700))
			storagetest.Must(t, unix.Mkfifo(c.recordPath("slow"), 0o600))
			worked, closed := make(chan struct{}), make(chan struct{})
			go func() {
				defer close(worked)
				work(c)
			}()
			pipe, err := os.OpenFile(c.recordPath("slow"), os.O_WRONLY, 0)
			storagetest.Must(t, err)
			go func() {
				defer close(closed)
				cache.Close()
			}()
			select {
			case <-closed:
			case <-time.After(10 * time.Second):
				t.Error("it waits")
			}
			storagetest.Must(t, os.Remove(c.recordPath("slow")))
			pipe.Close()
			<-worked
			<-closed
		})
	}
}
