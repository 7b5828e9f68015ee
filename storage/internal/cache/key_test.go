package cache

import (
	"os"
	"path/filepath"
	"testing"

	"handoff/internal/durable"
	"handoff/reduce"
	"handoff/storage/internal/storagetest"
)

// runDirInMemory is like a host's /run.
func runDirInMemory(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "handoff-test-")
	storagetest.Must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func fillVolatile(c *Caches, uuid string, seeds ...int) {
	cache := c.OpenVolatile(uuid, "name of "+uuid, plenty, plenty)
	defer cache.Close()
	for _, seed := range seeds {
		cache.Keep(reduce.Sum(blockOf(seed)), blockOf(seed))
	}
}

func afterRestart(c *Caches) *Caches { return NewCaches(c.stateDir, c.runDir) }

// stolenDisk has all of a host's state, and nothing that was in its memory.
func stolenDisk(t *testing.T, c *Caches) *Caches {
	t.Helper()
	state := t.TempDir()
	storagetest.Must(t, os.CopyFS(state, os.DirFS(c.stateDir)))
	return NewCaches(state, runDirInMemory(t))
}

// asOfEarlierRelease takes out of a record what release 0.2.0 did not write.
func asOfEarlierRelease(t *testing.T, c *Caches, uuid string) {
	t.Helper()
	record := c.loadRecord(uuid)
	record.IsOfPlainDisks = false
	storagetest.Must(t, durable.Save(c.recordPath(uuid), record))
}

func TestKeptKeyOpensNoCacheOfAnEncryptedDisk(t *testing.T) {
	c := NewCaches(t.TempDir(), runDirInMemory(t))
	fillVolatile(c, "before", 1)
	storagetest.Must(t, c.KeepKey(true))
	fillVolatile(c, "after", 2)
	fill(c, "plain", plenty, 3).Close()

	// A source of an earlier release does not say that a guest's disk is encrypted.
	fill(c, "after", plenty, 4).Close()

	restarted := afterRestart(c)
	storagetest.Must(t, restarted.KeepKey(true))
	expect(t, restarted, "before", 1)
	expect(t, restarted, "after", 2, 4)

	stolen := stolenDisk(t, c)
	expect(t, stolen, "plain", 3)
	expect(t, stolen, "before")
	expect(t, stolen, "after")
}

func TestCacheLeavesTheKeptKeyWhenItsGuestGetsAnEncryptedDisk(t *testing.T) {
	c := NewCaches(t.TempDir(), runDirInMemory(t))
	storagetest.Must(t, c.KeepKey(true))
	first := fill(c, "a", plenty, 1)
	lineage := first.Lineage()
	first.Close()
	fillVolatile(c, "a", 2)
	expect(t, stolenDisk(t, c), "a")
	expect(t, c, "a", 2)
	if c.loadRecord("a").Lineage == lineage {
		t.Error("the source is not told that the earlier blocks are lost")
	}
}

func TestCachesOfEarlierReleasesLeaveTheKeptKey(t *testing.T) {
	for name, wasKept := range map[string]bool{"the key was on disk": true, "it is put there later": false} {
		t.Run(name, func(t *testing.T) {
			c := NewCaches(t.TempDir(), runDirInMemory(t))
			storagetest.Must(t, c.KeepKey(wasKept))
			fill(c, "old", plenty, 1).Close()
			asOfEarlierRelease(t, c, "old")

			c = afterRestart(c)
			storagetest.Must(t, c.KeepKey(wasKept))
			expect(t, c, "old", 1)
			storagetest.Must(t, c.KeepKey(true))
			fill(c, "new", plenty, 2).Close()
			storagetest.Must(t, c.KeepKey(true))
			expect(t, c, "old", 1)

			stolen := stolenDisk(t, c)
			expect(t, stolen, "old")
			expect(t, stolen, "new", 2)
		})
	}
}

func TestVolatileKeyIsInNoFileWhereRunIsOnADisk(t *testing.T) {
	// Unlike /tmp, this outlives a reboot.
	runDir, err := os.MkdirTemp("/var/tmp", "handoff-test-")
	storagetest.Must(t, err)
	defer os.RemoveAll(runDir)
	c := NewCaches(t.TempDir(), runDir)
	fillVolatile(c, "a", 1)
	expect(t, c, "a", 1)
	_, err = os.Stat(filepath.Join(runDir, volatileSecret))
	if isSaved := err == nil; isSaved != isInMemory(runDir) {
		t.Errorf("the secret is in a file: %t", isSaved)
	}
}

func TestGroupReadsAVolatileCache(t *testing.T) {
	c := NewCaches(t.TempDir(), runDirInMemory(t))
	fillVolatile(c, "a", 1)
	reader := c.openReader("a")
	if reader == nil {
		t.Fatal("its blocks cannot be read")
	}
	defer reader.Close()
	if _, _, isFound := reader.Find(reduce.Sum(blockOf(1)).Tag()); !isFound {
		t.Error("its block is not found")
	}
}
