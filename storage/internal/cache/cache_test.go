package cache

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"handoff/reduce"
	"handoff/storage/internal/storagetest"
)

const plenty = 1 << 40

func blockOf(seed int) []byte { return storagetest.Noise(byte(seed), blockSize) }

func fill(c *Caches, uuid string, quota int64, seeds ...int) *Cache {
	cache := c.Open(uuid, "name of "+uuid, quota, plenty)
	for _, seed := range seeds {
		cache.Keep(reduce.Sum(blockOf(seed)), blockOf(seed))
	}
	return cache
}

// usable returns the seeds of the blocks that a source would find, and the cache then give.
func usable(t *testing.T, cache *Cache, candidates int) (seeds []int) {
	t.Helper()
	var wire bytes.Buffer
	var inventory Inventory
	storagetest.Must(t, cache.WriteInventory(t.Context(), &wire, nil))
	storagetest.Must(t, inventory.Load(&wire))
	for seed := range candidates {
		got := make([]byte, blockSize)
		number, found := inventory.Find(reduce.Sum(blockOf(seed)))
		if found && cache.Read(number, got, make([]reduce.Digest, 1)) == nil {
			seeds = append(seeds, seed)
			if !bytes.Equal(got, blockOf(seed)) {
				t.Fatalf("block %d came back as another", seed)
			}
		}
	}
	return seeds
}

func expect(t *testing.T, c *Caches, uuid string, want ...int) {
	t.Helper()
	cache := fill(c, uuid, plenty)
	defer cache.Close()
	if got := usable(t, cache, 10); !slices.Equal(got, want) {
		t.Errorf("%s has blocks %v, want %v", uuid, got, want)
	}
}

func TestCacheIsOneGuestsAndIsEncrypted(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	fill(c, "a", plenty, 1, 2, 2, 3).Close()
	expect(t, c, "a", 1, 2, 3)
	expect(t, c, "b")
	digest := reduce.Sum(blockOf(1))
	for name, secret := range map[string][]byte{"blocks": blockOf(1)[:32], "digests": digest[:8]} {
		if stored, err := os.ReadFile(filepath.Join(c.dir("a"), name)); err != nil || bytes.Contains(stored, secret) {
			t.Errorf("%s can be read: %v", name, err)
		}
	}
	expect(t, NewCaches(c.stateDir, t.TempDir()), "a") // after a reboot
	if left := c.List(); len(left) != 0 {
		t.Errorf("empty caches stay: %+v", left)
	}
}

func TestDamagedCacheLosesOnlyWhatIsDamaged(t *testing.T) {
	for script, want := range map[string][]int{
		"printf x | dd of=blocks bs=1 seek=5000 conv=notrunc": {1, 3},
		"printf xy | dd of=digests bs=1 seek=70 conv=notrunc": {1, 2},
		"truncate -s 6000 blocks":                             {1},
		"truncate -s 40 digests":                              {1},
		"echo '{' >cache.json":                                nil,
		"rm blocks; mkdir blocks":                             nil,
	} {
		c := NewCaches(t.TempDir(), t.TempDir())
		fill(c, "a", plenty, 1, 2, 3).Close()
		storagetest.Shell(t, c.dir("a"), script)
		expect(t, c, "a", want...)
		fill(c, "a", plenty, 1, 2, 3).Close()
		expect(t, c, "a", 1, 2, 3)
	}
}

func TestRefreshReusesTheRoomOfStaleBlocks(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	for _, seeds := range [][]int{{1, 2, 3}, {1, 4}, {1, 5, 6}} {
		cache := fill(c, "a", plenty, seeds...)
		cache.Prune()
		cache.Close()
	}
	expect(t, c, "a", 1, 5, 6)
	blocks, err := os.Stat(filepath.Join(c.dir("a"), "blocks"))
	storagetest.Must(t, err)
	if size := blocks.Size(); size != 4*blockSize {
		t.Errorf("the store has grown to %d bytes", size)
	}
}

func TestLaterUserTakesTheCacheOver(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	first := fill(c, "a", plenty, 1)
	second := fill(c, "a", plenty)
	<-first.Closed()
	first.Keep(reduce.Sum(blockOf(2)), blockOf(2))
	first.Close()
	if got := usable(t, second, 10); !slices.Equal(got, []int{1}) {
		t.Errorf("it has blocks %v", got)
	}
	second.Close()
}

func TestQuotaAndExpiry(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	small := fill(c, "old", 3*blockSize, 1, 2, 3, 4)
	if small.Refused() != 2*blockSize {
		t.Errorf("it refused %d bytes", small.Refused())
	}
	small.Close()
	for age, uuid := range []string{"new", "older", "old"} {
		fill(c, uuid, plenty, 1).Close()
		used := time.Now().Add(-time.Duration(age) * time.Hour)
		storagetest.Must(t, os.Chtimes(c.recordPath(uuid), time.Time{}, used))
	}
	storagetest.Must(t, c.Sweep(plenty, 90*time.Minute))
	if left := c.List(); len(left) != 2 {
		t.Fatalf("after the expiry: %+v", left)
	}
	storagetest.Must(t, c.Sweep(c.List()[0].Bytes, 90*time.Minute))
	if left := c.List(); len(left) != 1 || left[0].Name != "name of new" {
		t.Errorf("after the quota: %+v", left)
	}
}

func TestLeftDiskServesUntilItIsWritten(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	disk := storagetest.RawFile(t, slices.Concat(blockOf(4), blockOf(7)))
	storagetest.Must(t, NewDepartures(c.stateDir).Record("a", disk.Path))
	storagetest.Must(t, c.NoteLeft("a", "a", []string{disk.Path}))
	c.IndexLeft(t.Context())
	expect(t, c, "a", 4, 7)
	storagetest.Shell(t, c.dir("a"), `for index in *.index; do echo damaged >$index; done`)
	expect(t, c, "a", 4, 7)
	storagetest.Must(t, os.WriteFile(disk.Path, blockOf(4), 0o600))
	expect(t, c, "a")
}

func FuzzInventory(f *testing.F) {
	f.Add([]byte("sixteen byte sal\x00\x00\x00\x01eight by"))
	f.Fuzz(func(t *testing.T, wire []byte) {
		var inventory Inventory
		if inventory.Load(bytes.NewReader(wire)) == nil && len(inventory.blocks)*saltedHashSize > len(wire) {
			t.Errorf("%d blocks from %d bytes", len(inventory.blocks), len(wire))
		}
	})
}
