package stored

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"handoff/internal/app/overlay"
	"handoff/internal/durable"
	"handoff/internal/peers"
	groups0 "handoff/internal/peers/groups"
	"handoff/internal/sharing"
	"handoff/internal/tether"
	"handoff/reduce"
	"handoff/storage"
)

// These formats are new in 0.2.0. The records of snapshots and of warming belong to packages
// under migrate/internal, which this one cannot import, so those packages open their own fixtures.

// expectWhole saves a record that was loaded from a path, and fails if any value has been lost.
func expectWhole[R durable.Versioned](t *testing.T, path string, records []R, err error) {
	t.Helper()
	if err != nil || len(records) != 1 {
		t.Fatalf("%s was read as %+v: %v", path, records, err)
	}
	again := filepath.Join(t.TempDir(), "again.json")
	must(t, durable.Save(again, records[0]))
	expectKept(t, path, read(t, path), read(t, again))
}

func TestOverlayOfVersion2(t *testing.T) {
	h := newHost(t, release020)
	const heading = "HANDOFF OVERLAY\n\x00\x02"
	expect(t, "heading", string(read(t, h.image("web.overlay"))[:len(heading)]), heading)
	bases := storage.NewCatalog(h.state).Contents()
	must(t, overlay.Apply(t.Context(), h.image("web.overlay"), bases, overlay.Files{Disk: h.image("web.img")}))
	expect(t, "disk", string(read(t, h.image("web.img"))), string(blocks("abwz")))
}

func TestGroups(t *testing.T) {
	memberships, err := groups0.Store(newHost(t, release020).state).List()
	must(t, err)
	expect(t, "memberships", memberships, []groups0.Membership{
		{Group: "shop", UUID: uuid + "1", Domain: "stopped"},
		{Group: "tenant", Project: "0f3c9d1e"},
	})
}

func TestMap(t *testing.T) {
	names, err := peers.LoadMap(newHost(t, release020).config, "edge")
	must(t, err)
	expect(t, "paths", names.Paths, map[string]string{"/srv/here": "/srv/there"})
	expect(t, "networks", names.Networks, map[string]string{"br0": "br-edge"})
}

func TestTethers(t *testing.T) {
	h := newHost(t, release020)
	store := tether.Store(h.state)
	marks, err := store.Marks()
	expectWhole(t, h.state+"/tethers/guest-"+uuid+"8.json", marks, err)
	homes, err := store.Homes()
	expectWhole(t, h.state+"/tethers/home-"+id+"a.json", homes, err)
	aways, err := store.Aways()
	expectWhole(t, h.state+"/tethers/away-"+id+"b.json", aways, err)
}

func TestSeparateDisks(t *testing.T) {
	own := sharing.Identity{Attachment: "here", Name: sharing.Name{Kind: "lvm", Value: "ours"}}
	others := sharing.Separations(newHost(t, release020).state).SeparateFrom(own)
	expect(t, "the disks that it is separate from", others, []string{"there", "lvm theirs"})
}

func TestCacheFindsSimilarBlocks(t *testing.T) {
	h := newHost(t, release020)
	cache := storage.NewCaches(h.state, h.run).Open(uuid+"3", "away", 1<<30, 1<<30)
	defer cache.Close()
	sources := cache.OpenLibrary(nil, storage.Group{})
	defer sources.Close()
	match := sources.FindLike(reduce.OutlineOf(blocks("v")))
	if match.Shelf == nil {
		t.Fatal("the stored min-hashes lead to no block")
	}
	content := make([]byte, reduce.BlockSize)
	match.Shelf.Read(match.Block, content, make([]reduce.Digest, 1))
	expect(t, "block", string(content), string(blocks("v")))
}

func TestServersTimesOfWrites(t *testing.T) {
	h := newHost(t, release020)
	standInForServer(t, h.serverDir("running.img"), h.image("running.img"))
	disk, err := storage.NewTracker(h.state, h.run).Open(h.image("running.img"))
	must(t, err)
	defer disk.Close()
	for year, want := range map[int]int{2026: 1, 2100: 0} {
		extents, err := disk.WrittenSince(time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC))
		must(t, err)
		expect(t, "the number of extents written", len(slices.Collect(extents)), want)
	}
}
