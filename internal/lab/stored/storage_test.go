package stored

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"handoff/reduce"
	"handoff/storage"
)

func expectIndexed(t *testing.T, content storage.Indexed, letters string) {
	t.Helper()
	index, err := content.Open()
	must(t, err)
	defer index.Close()
	expect(t, "the index's ID", index.ID(), content.ID)
	expectBlocks(t, index, index, letters)
}

// identifyAnew indexes the same content with today's code. Hosts agree on a base by this ID.
func identifyAnew(t *testing.T, letters string) storage.Indexed {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk.img")
	write(t, path, string(blocks(letters)))
	layer := storage.Layer{Path: path, Format: storage.Raw}
	indexed, err := storage.NewCatalog(t.TempDir()).Identify(t.Context(), layer)
	must(t, err)
	return indexed
}

func TestBase(t *testing.T) { onEachRelease(t, testBase) }

func testBase(t *testing.T, h host) {
	bases, err := storage.NewCatalog(h.state).Bases()
	if err != nil || len(bases) != 1 || bases[0].Memory == nil {
		t.Fatalf("the bases are %+v: %v", bases, err)
	}
	base := bases[0]
	must(t, base.Check())
	expect(t, "name", base.Name, "debian")
	expect(t, "disk", base.Disk.Layer, storage.Layer{Path: h.image("base.img"), Format: storage.Raw})
	expect(t, "disk's ID", base.Disk.ID, identifyAnew(t, "abcd").ID)
	expectIndexed(t, base.Disk, "abcd")
	expectIndexed(t, *base.Memory, "mn")
}

func TestImageRecord(t *testing.T) { onEachRelease(t, testImageRecord) }

func testImageRecord(t *testing.T, h host) {
	indexes, err := filepath.Glob(h.state + "/images/*.index")
	must(t, err)
	image, err := storage.NewCatalog(h.state).Identify(t.Context(), storage.Layer{Path: h.image("backing.img")})
	must(t, err)
	// A record that was not understood would have been replaced, along with its index.
	expect(t, "index", []string{image.Index}, indexes)
	expectIndexed(t, image, "ef")
}

func TestHalfPushedBase(t *testing.T) { onEachRelease(t, testHalfPushedBase) }

func testHalfPushedBase(t *testing.T, h host) {
	const size = 3 * reduce.BlockSize
	catalog := storage.NewCatalog(h.state)
	disk := storage.Part{ID: identifyAnew(t, "pqr").ID, Size: size, Allocated: size}
	delivery, err := catalog.Receive("pushed", []storage.Part{disk})
	must(t, err)
	defer delivery.Close()
	expect(t, "bytes received", delivery.Received(), []int64{2 * reduce.BlockSize})
	must(t, delivery.Write(0, 2*reduce.BlockSize, blocks("r")))
	must(t, delivery.Finish(t.Context()))
	bases, err := catalog.Bases()
	if err != nil || len(bases) != 2 {
		t.Fatalf("the bases are %+v: %v", bases, err)
	}
	expectIndexed(t, bases[1].Disk, "pqr")
}

func TestDepartedRecord(t *testing.T) { onEachRelease(t, testDepartedRecord) }

func testDepartedRecord(t *testing.T, h host) {
	departures := storage.NewDepartures(h.state)
	expect(t, "left by its guest", departures.LeftBy(uuid+"3", h.image("left.img")), true)
	expect(t, "left by another", departures.LeftBy(uuid+"4", h.image("left.img")), false)
}

func TestKeepMemoryMark(t *testing.T) { onEachRelease(t, testKeepMemoryMark) }

func testKeepMemoryMark(t *testing.T, h host) {
	caches := storage.NewCaches(h.state, h.run)
	expect(t, "the marked guest", caches.KeepsMemory(uuid+"3"), true)
	expect(t, "another guest", caches.KeepsMemory(uuid+"4"), false)
}

func TestCache(t *testing.T) { onEachRelease(t, testCache) }

func testCache(t *testing.T, h host) {
	caches := storage.NewCaches(h.state, h.run)
	entries := caches.List()
	if len(entries) != 1 {
		t.Fatalf("the caches are %+v", entries)
	}
	expect(t, "guest", []string{entries[0].UUID, entries[0].Name}, []string{uuid + "3", "away"})
	expect(t, "disks", entries[0].Disks, []string{h.image("left.img")})
	indexPath := filepath.Join(h.state, "cache", uuid+"3", hashOf(h.image("left.img"))+".index")
	storedIndex, err := os.Stat(indexPath)
	must(t, err)

	cache := caches.Open(uuid+"3", "away", 1<<30, 1<<30)
	defer cache.Close()
	var wire bytes.Buffer
	var inventory storage.Inventory
	must(t, cache.WriteInventory(t.Context(), &wire, nil))
	must(t, inventory.Load(&wire))
	expectBlocks(t, &inventory, cache, "uv") // These are in the encrypted store.
	expectBlocks(t, &inventory, cache, "kl") // These are on the disk that the guest left.

	usedIndex, err := os.Stat(indexPath)
	must(t, err)
	expect(t, "the stored index was used, and not rebuilt", os.SameFile(storedIndex, usedIndex), true)
}
