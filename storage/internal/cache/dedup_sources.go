package cache

import (
	"context"
	"slices"
	"sync"
	"time"

	"handoff/reduce"
	"handoff/storage/internal/index"
)

// DedupSources are the places in which the source of one incoming guest may look up blocks: the guest's own cache,
// older copies of its disks, some bases, and what this host has of the guest's group. They implement reduce.Library.
type DedupSources struct {
	caches *Caches
	cache  *Cache
	// uuid is the guest's, or "" if it has no cache.
	uuid      string
	group     Group
	hasGuests bool
	isEmpty   bool
	// inFlight is guarded by the mutex of the arrivingMembers.
	inFlight inFlight

	// ready is closed by load, once there is nothing more that is worth waiting for.
	ready   chan struct{}
	cancel  context.CancelFunc
	loading sync.WaitGroup

	mu      sync.Mutex
	sources []placedSource // Until Close it is only added to.
	// lastHit is tried first, since blocks come in runs. Only Find uses it.
	lastHit int
}

// A placedSource is a dedup source, and whether it is of the cache, a base or the group.
type placedSource struct {
	dedupSource
	origin reduce.Holder
}

// A Group is guests that may learn of each other's content. The zero value is none.
type Group struct {
	Name string
	// Members leaves out the guest that is coming.
	Members []Member
	// Patience is the timeout for a block that is in flight for another member.
	Patience time.Duration
	// IsTrial means that the source only looks blocks up and will send none, so no member may wait for them.
	IsTrial bool
	// Quota is that of all caches, which the indexes of members' disks count against.
	Quota int64
}

// OpenLibrary returns the guest's dedup sources, for a peer that can look blocks up and so needs no inventory.
// It returns at once, and the first lookup waits until they are open.
func (c *Cache) OpenLibrary(bases []index.Indexed, group Group) *DedupSources {
	return c.caches.OpenLibrary(c, nil, bases, group)
}

// OpenLibrary is Cache.OpenLibrary with files that hold an older or partial copy of the guest's disks. These may be
// renamed or removed once it has returned. Their indexes last only as long as the library. The cache may be the zero
// value.
func (c *Caches) OpenLibrary(cache *Cache, files []string, bases []index.Indexed, group Group) *DedupSources {
	d := &DedupSources{caches: c, cache: cache, uuid: cache.record.UUID, group: group}
	if own := cache.newReader(); own != nil {
		d.hasGuests = !own.IsEmpty()
		d.add(ownStore{own}, reduce.InCache)
	}
	d.start(cache.takeLeft(), files, bases)
	return d
}

// OpenTrialLibrary is OpenLibrary for a source that will send no blocks. It only reads the guest's cache, so a warming
// that has that cache goes on.
func (c *Caches) OpenTrialLibrary(uuid string, files []string, bases []index.Indexed, group Group) *DedupSources {
	d := &DedupSources{caches: c, cache: &Cache{}, uuid: uuid, group: group}
	if own := c.openReader(uuid); own != nil {
		d.hasGuests = !own.IsEmpty()
		d.add(own, reduce.InCache)
	}
	d.start(c.openLeft(uuid), files, bases)
	return d
}

// start opens the files, and leaves the rest to load.
func (d *DedupSources) start(disks []*cachedDisk, files []string, bases []index.Indexed) {
	for _, path := range files {
		if slices.ContainsFunc(disks, func(disk *cachedDisk) bool { return disk.path == path }) {
			continue
		}
		if disk := d.caches.openFile(path); disk != nil {
			disks = append(disks, disk)
		}
	}
	d.hasGuests = d.hasGuests || len(disks) > 0 || d.group.Name != ""
	d.isEmpty = !d.hasGuests && len(bases) == 0
	d.inFlight.byShortHash = map[reduce.Tag]*batch{}
	d.ready = make(chan struct{})
	ctx, cancel := context.WithCancel(context.Background())
	d.cancel = cancel
	d.loading.Go(func() { d.load(ctx, disks, bases) })
}

// IsEmpty reports whether there is nothing to look up.
func (d *DedupSources) IsEmpty() bool { return d.isEmpty }

// HasGuests reports whether there is more than bases, so that similar blocks can be found.
func (d *DedupSources) HasGuests() bool { return d.hasGuests }

func (d *DedupSources) load(ctx context.Context, disks []*cachedDisk, bases []index.Indexed) {
	defer close(d.ready)
	if len(disks) > 0 {
		d.loadDisks(ctx, disks)
	}
	for _, base := range bases {
		if reader := openBaseReader(base); reader != nil {
			d.add(reader, reduce.InBase)
		}
	}
	if d.group.Name != "" {
		d.loadGroup(ctx)
	}
}

func (d *DedupSources) loadDisks(ctx context.Context, disks []*cachedDisk) {
	scratch := d.caches.newScratchSpace()
	for _, disk := range disks {
		if disk.openOrBuildIndex(ctx, scratch) {
			d.add(newDiskReader(disk, false), reduce.InCache)
		} else {
			disk.close()
		}
	}
}

func (d *DedupSources) add(s dedupSource, origin reduce.Holder) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.sources = append(d.sources, placedSource{s, origin})
}

func (d *DedupSources) snapshot() []placedSource {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clip(d.sources)
}

// Find implements reduce.Library. Only one goroutine may call it.
func (d *DedupSources) Find(ctx context.Context, shortHashes []reduce.Tag) []reduce.Holding {
	results := make([]reduce.Holding, len(shortHashes))
	select {
	case <-d.ready:
	case <-ctx.Done():
		return results
	}
	for began := time.Now(); ; {
		sources := d.snapshot()
		var missing []reduce.Tag
		for i, shortHash := range shortHashes {
			if results[i].Shelf == nil {
				results[i] = d.findIn(sources, shortHash)
			}
			if results[i].Shelf == nil {
				missing = append(missing, shortHash)
			}
		}
		if d.group.Name == "" || !d.awaitMember(ctx, missing, began) {
			return results
		}
	}
}

func (d *DedupSources) findIn(sources []placedSource, shortHash reduce.Tag) reduce.Holding {
	for step := range sources {
		number := (d.lastHit + step) % len(sources)
		s := sources[number]
		if block, digest, found := s.Find(shortHash); found {
			d.lastHit = number
			return reduce.Holding{Shelf: s.dedupSource, Block: block, Digest: digest, Holder: s.origin}
		}
	}
	return reduce.Holding{}
}

// FindLike implements reduce.Library. It prefers a block that has both features, and then the earlier dedup source.
func (d *DedupSources) FindLike(minHash reduce.Outline) (best reduce.Holding) {
	for _, s := range d.snapshot() {
		var first reduce.Holding
		for _, feature := range minHash {
			block, found := s.FindSimilar(feature)
			if !found || feature == 0 {
				continue
			}
			similar := reduce.Holding{Shelf: s.dedupSource, Block: block, Holder: s.origin}
			if similar == first {
				return similar
			}
			first = similar
			if best.Shelf == nil {
				best = similar
			}
		}
	}
	return best
}

// Keep is Cache.Keep, and also tells the members that wait for the block.
func (d *DedupSources) Keep(digest reduce.Digest, block []byte) {
	d.cache.Keep(digest, block)
	if d.group.Name != "" {
		d.noteArrival(digest.Tag())
	}
}

// Close comes after the last lookup and the last read.
func (d *DedupSources) Close() {
	d.cancel()
	d.loading.Wait()
	if d.group.Name != "" {
		d.leaveGroup()
	}
	for _, s := range d.snapshot() {
		s.Close()
	}
}
