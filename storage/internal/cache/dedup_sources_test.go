package cache

import (
	"bytes"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"handoff/reduce"
	"handoff/storage/internal/catalog"
	"handoff/storage/internal/index"
	"handoff/storage/internal/storagetest"
)

func shortHashesOf(seeds ...int) (shortHashes []reduce.Tag) {
	for _, seed := range seeds {
		shortHashes = append(shortHashes, reduce.Sum(blockOf(seed)).Tag())
	}
	return shortHashes
}

// offered returns those of the seeds whose blocks a lookup finds, and that can then be read.
func offered(t *testing.T, l *DedupSources, seeds ...int) (found []int) {
	t.Helper()
	for i, h := range l.Find(t.Context(), shortHashesOf(seeds...)) {
		if h.Shelf == nil {
			continue
		}
		got := make([]byte, blockSize)
		if h.Shelf.Read(h.Block, got, make([]reduce.Digest, 1)) != nil || !bytes.Equal(got, blockOf(seeds[i])) {
			t.Errorf("block %d was offered, and came back as another", seeds[i])
		}
		found = append(found, seeds[i])
	}
	return found
}

func arrive(t *testing.T, c *Caches, uuid string, group Group, bases ...index.Indexed) *DedupSources {
	cache := fill(c, uuid, plenty)
	l := cache.OpenLibrary(bases, group)
	t.Cleanup(func() {
		l.Close()
		cache.Close()
	})
	return l
}

func groupOf(members ...Member) Group {
	return Group{Name: "site", Members: members, Patience: time.Minute, Quota: plenty}
}

func TestDedupSourcesHaveOnlyWhatTheirGuestMayLearnOf(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	for seed, uuid := range []string{"own", "member", "stranger"} {
		fill(c, uuid, plenty, seed).Close()
	}
	base, err := catalog.New(t.TempDir()).Identify(t.Context(), storagetest.RawFile(t, blockOf(3)))
	storagetest.Must(t, err)
	all := []int{0, 1, 2, 3, 4}
	own := arrive(t, c, "own", groupOf(Member{UUID: "member"}), base)
	if got := offered(t, own, all...); !slices.Equal(got, []int{0, 1, 3}) {
		t.Errorf("a member is offered %v", got)
	}
	if got := offered(t, arrive(t, c, "stranger", Group{}, base), all...); !slices.Equal(got, []int{2, 3}) {
		t.Errorf("a stranger is offered %v", got)
	}
	if got := offered(t, arrive(t, c, "other", Group{Name: "other"}), all...); got != nil {
		t.Errorf("a member of another group is offered %v", got)
	}
	if !arrive(t, c, "new", Group{}).IsEmpty() {
		t.Error("a new guest has something to look up")
	}
}

func TestMembersDiskIsOfferedOnlyWhereItHasNotChanged(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	disk := storagetest.RawFile(t, slices.Concat(blockOf(1), blockOf(2)))
	member := Member{UUID: "member", Name: "m", Disks: []string{disk.Path}}
	l := arrive(t, c, "a", groupOf(member))
	if got := offered(t, l, 1, 2); !slices.Equal(got, []int{1, 2}) {
		t.Errorf("at first it offers %v", got)
	}
	storagetest.Must(t, os.WriteFile(disk.Path, slices.Concat(blockOf(1), blockOf(3)), 0o600))
	if got := offered(t, l, 1, 2); !slices.Equal(got, []int{1}) {
		t.Errorf("after a write it offers %v", got)
	}
	isMembers := func(e Entry) bool { return e.UUID == "member" }
	c.KeepMembers(t.Context(), []Member{member}, plenty)
	kept := slices.ContainsFunc(c.List(), isMembers)
	c.KeepMembers(t.Context(), nil, plenty)
	if !kept || slices.ContainsFunc(c.List(), isMembers) {
		t.Errorf("kept for a member: %t; afterwards there are %+v", kept, c.List())
	}
	c.KeepMembers(t.Context(), []Member{member}, 0)
	if slices.ContainsFunc(c.List(), isMembers) {
		t.Error("it was indexed beyond the quota")
	}
}

func TestSimilarBlocksAreFoundInTheCacheTheOldDiskAndTheGroup(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	disk := storagetest.RawFile(t, slices.Concat(blockOf(3), make([]byte, 40*blockSize)))
	fill(c, "a", plenty, 1).Close()
	fill(c, "member", plenty, 2).Close()
	storagetest.Must(t, NewDepartures(c.stateDir).Record("a", disk.Path))
	storagetest.Must(t, c.NoteLeft("a", "a", []string{disk.Path}))
	l := arrive(t, c, "a", groupOf(Member{UUID: "member"}))
	offered(t, l, 9)
	for seed, want := range map[int]reduce.Holder{1: reduce.InCache, 2: reduce.InGroup, 3: reduce.InCache} {
		changed, got := blockOf(seed), make([]byte, blockSize)
		changed[2000]++
		h := l.FindLike(reduce.OutlineOf(changed))
		isRead := h.Shelf != nil && h.Shelf.Read(h.Block, got, make([]reduce.Digest, 1)) == nil
		if !isRead || h.Holder != want || !bytes.Equal(got, blockOf(seed)) {
			t.Errorf("for a block like %d it has %+v", seed, h)
		}
	}
}

func TestMemberWaitsForWhatAnotherIsBringing(t *testing.T) {
	const soon = time.Second
	bring := func(l *DedupSources) { l.Keep(reduce.Sum(blockOf(1)), blockOf(1)) }
	for name, c := range map[string]struct {
		isTrial bool
		then    func(*DedupSources)
		want    []int
		took    time.Duration
	}{
		"it comes":         {then: bring, want: []int{1}, took: soon},
		"its sender fails": {then: (*DedupSources).leaveGroup, took: soon},
		"it never comes":   {then: func(*DedupSources) {}, took: time.Minute},
		"it was a trial":   {isTrial: true, then: func(*DedupSources) {}},
	} {
		synctest.Test(t, func(t *testing.T) {
			caches, group := NewCaches(t.TempDir(), t.TempDir()), groupOf()
			second := arrive(t, caches, "second", group)
			group.IsTrial = c.isTrial
			first := arrive(t, caches, "first", group)
			offered(t, first, 1)
			began := time.Now()
			defer time.AfterFunc(soon, func() { c.then(first) }).Stop()
			if got := offered(t, second, 1, 2); !slices.Equal(got, c.want) || time.Since(began) != c.took {
				t.Errorf("%s: it offers %v after %s", name, got, time.Since(began))
			}
		})
	}
}

func TestMembersCacheOutlastsItsSession(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	brought := fill(c, "member", plenty, 1)
	l := arrive(t, c, "a", groupOf(Member{UUID: "member"}))
	offered(t, l, 1)
	brought.Close()
	storagetest.Must(t, c.Drop("member"))
	if got := offered(t, l, 1); len(got) != 1 {
		t.Error("the block has gone")
	}
}

func TestGuestsThatAreHereLeaveHalfTheQuota(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	for _, uuid := range []string{"here", "also here", "away"} {
		fill(c, uuid, plenty, 1).Close()
		if uuid != "away" {
			storagetest.Must(t, c.NoteArrived(uuid, uuid))
		}
	}
	storagetest.Must(t, c.Sweep(3*c.List()[0].Bytes, time.Hour))
	if left := c.List(); len(left) != 2 || left[0].IsHere == left[1].IsHere {
		t.Errorf("it kept %+v", left)
	}
}

func TestKeptKeyOutlivesAReboot(t *testing.T) {
	c := NewCaches(t.TempDir(), t.TempDir())
	fill(c, "a", plenty, 1).Close()
	storagetest.Must(t, c.KeepKey(true))
	c = NewCaches(c.stateDir, t.TempDir())
	storagetest.Must(t, c.KeepKey(false))
	expect(t, c, "a", 1)
	expect(t, NewCaches(c.stateDir, t.TempDir()), "a")
}

func TestLineageChangesWhenTheBlocksAreLost(t *testing.T) {
	lineage := func(c *Caches) string {
		cache := fill(c, "a", plenty, 1)
		defer cache.Close()
		return cache.Lineage()
	}
	c := NewCaches(t.TempDir(), t.TempDir())
	first, second := lineage(c), lineage(c)
	afterReboot := lineage(NewCaches(c.stateDir, t.TempDir()))
	if first == "" || second != first || afterReboot == first {
		t.Errorf("it is %q, then %q, and %q after a reboot", first, second, afterReboot)
	}
}
