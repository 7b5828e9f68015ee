package cache

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"handoff/storage/internal/storagetest"
)

// smallQuota has room for a few blocks, and not for the index of what leaveDisk leaves.
const smallQuota = 10 * blockSize

// leaveDisk has guest "a" leave a disk that has block 1.
func leaveDisk(t *testing.T, c *Caches) {
	disk := storagetest.RawFile(t, slices.Concat(blockOf(1), storagetest.Noise(99, 1000*blockSize)))
	storagetest.Must(t, NewDepartures(c.stateDir).Record("a", disk.Path))
	storagetest.Must(t, c.NoteLeft("a", "a", []string{disk.Path}))
}

func hasStoredIndex(c *Caches) bool {
	indexes, _ := filepath.Glob(filepath.Join(c.dir("a"), "*.index"))
	return len(indexes) > 0
}

func TestLeftDiskServesThoughItsIndexHasNoRoom(t *testing.T) {
	for limit, quota := range map[string]int64{"quota": smallQuota, "free space": plenty} {
		t.Run(limit, func(t *testing.T) {
			c := NewCaches(t.TempDir(), t.TempDir())
			leaveDisk(t, c)
			if quota == plenty {
				fillFileSystems(t, c.stateDir)
			}
			c.IndexLeftWithin(t.Context(), quota)
			if hasStoredIndex(c) {
				t.Error("the index was built ahead")
			}
			storagetest.Must(t, c.Sweep(quota, time.Hour))
			if len(offered(t, arrive(t, c, "a", Group{}), 1)) != 1 || hasStoredIndex(c) {
				t.Errorf("the disk does not serve, or its index is in the cache (%t)", hasStoredIndex(c))
			}
		})
	}
}

func TestSweepTakesIndexesAndThenBlocksButNotTheLeftDisks(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	leaveDisk(t, c)
	c.IndexLeftWithin(t.Context(), plenty)
	if !hasStoredIndex(c) {
		t.Fatal("with room, no index was built")
	}
	warmed := fill(c, "a", plenty, 2, 3)
	lineage := warmed.Lineage()
	warmed.Close()
	storagetest.Must(t, c.Sweep(smallQuota, time.Hour))
	expect(t, c, "a", 1, 2, 3)

	used := c.List()[0].Used
	storagetest.Must(t, c.Sweep(2*blockSize, time.Hour))
	if kept := c.List(); len(kept) != 1 || kept[0].Bytes > 2*blockSize || !kept[0].Used.Equal(used) {
		t.Fatalf("it kept %+v", kept)
	}
	emptied := fill(c, "a", plenty)
	if emptied.Lineage() == lineage {
		t.Error("the lineage has outlasted the blocks")
	}
	emptied.Close()
	expect(t, c, "a", 1)

	storagetest.Must(t, c.Sweep(0, time.Hour))
	expect(t, c, "a")
}
