package stored

import (
	"os"
	"testing"

	"handoff/storage"
)

// Both releases cached the blocks of encrypted disks like any others.
func TestCacheIsOfUseButUnderNoKeyOnDisk(t *testing.T) {
	onEachRelease(t, testCacheIsOfUseButUnderNoKeyOnDisk)
}

func testCacheIsOfUseButUnderNoKeyOnDisk(t *testing.T, h host) {
	must(t, os.WriteFile(h.state+"/cache.key", read(t, h.run+"/cache.key"), 0o600))
	must(t, storage.NewCaches(h.state, h.run).KeepKey(true))
	hasBlocks := func(runDir string) bool {
		cache := storage.NewCaches(h.state, runDir).Open(uuid+"3", "away", 1<<30, 1<<30)
		defer cache.Close()
		return cache.Room().Held > 0
	}
	expect(t, "it has blocks until a reboot", hasBlocks(h.run), true)
	expect(t, "the key on disk opens them", hasBlocks(t.TempDir()), false)
}
