package cache

import (
	"context"
	"slices"
	"sync"
	"time"

	"handoff/reduce"
	"handoff/storage/internal/index"
)

// A Library is all that one incoming guest's source may ask about: the guest's own cache, some bases,
// and what this host has of the guest's group. It implements reduce.Library.
type DedupSources struct {
	cache     *Cache
	group     Group
	hasGuests bool
	isEmpty   bool
	// shipments is guarded by the fellows' mutex of the Caches.
	shipments shipments

	// ready is closed by load, once there is nothing more that is worth waiting for.
	ready   chan struct{}
	cancel  context.CancelFunc
	loading sync.WaitGroup

	mu      sync.Mutex
	shelves []heldShelf // It only grows, until Close.
	// lastHit is tried first, since blocks come in runs. It belongs to Find.
	lastHit int
}

type heldShelf struct {
	shelf
	holder reduce.Holder
}

// A Group is guests that may learn of each other's content. The zero value is none.
type Group struct {
	Name string
	// Members leaves out the guest that is coming.
	Members []Member
	// Patience is how long to wait for a block that another member is bringing.
	Patience time.Duration
	// IsTrial means that no block will come, so that no member may wait for one.
	IsTrial bool
	// Quota is that of all caches, which the indexes of members' disks count against.
	Quota int64
}

// OpenLibrary takes the place of WriteInventory. It returns at once, and the library's first
// answer waits for its shelves.
func (c *Cache) OpenLibrary(bases []index.Indexed, group Group) *DedupSources {
	ctx, cancel := context.WithCancel(context.Background())
	l := &DedupSources{cache: c, group: group, ready: make(chan struct{}), cancel: cancel}
	own, left := c.ownShelf(), c.takeLeft()
	l.hasGuests = own != nil && !own.IsEmpty() || len(left) > 0 || group.Name != ""
	l.isEmpty = !l.hasGuests && len(bases) == 0
	if own != nil {
		l.add(own, reduce.InCache)
	}
	l.loading.Go(func() { l.load(ctx, left, bases) })
	return l
}

// IsEmpty reports whether there is nothing to ask about.
func (l *DedupSources) IsEmpty() bool { return l.isEmpty }

// HasGuests reports whether the library has more than bases, and so can find like blocks.
func (l *DedupSources) HasGuests() bool { return l.hasGuests }

func (l *DedupSources) load(ctx context.Context, left []*cachedDisk, bases []index.Indexed) {
	defer close(l.ready)
	for _, disk := range left {
		if disk.openOrBuildIndex(ctx) {
			l.add(newDiskShelf(disk, false), reduce.InCache)
		} else {
			disk.close()
		}
	}
	for _, base := range bases {
		if shelf := openBaseShelf(base); shelf != nil {
			l.add(shelf, reduce.InBase)
		}
	}
	if l.group.Name != "" {
		l.loadGroup(ctx)
	}
}

func (l *DedupSources) add(s shelf, holder reduce.Holder) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shelves = append(l.shelves, heldShelf{s, holder})
}

func (l *DedupSources) allShelves() []heldShelf {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clip(l.shelves)
}

// Find implements reduce.Library. Only one goroutine may call it.
func (l *DedupSources) Find(ctx context.Context, tags []reduce.Tag) []reduce.Holding {
	holdings := make([]reduce.Holding, len(tags))
	select {
	case <-l.ready:
	case <-ctx.Done():
		return holdings
	}
	for began := time.Now(); ; {
		shelves := l.allShelves()
		var missing []reduce.Tag
		for i, tag := range tags {
			if holdings[i].Shelf == nil {
				holdings[i] = l.findOn(shelves, tag)
			}
			if holdings[i].Shelf == nil {
				missing = append(missing, tag)
			}
		}
		if l.group.Name == "" || !l.awaitFellow(ctx, missing, began) {
			return holdings
		}
	}
}

func (l *DedupSources) findOn(shelves []heldShelf, tag reduce.Tag) reduce.Holding {
	for step := range shelves {
		number := (l.lastHit + step) % len(shelves)
		s := shelves[number]
		if block, digest, found := s.Find(tag); found {
			l.lastHit = number
			return reduce.Holding{Shelf: s.shelf, Block: block, Digest: digest, Holder: s.holder}
		}
	}
	return reduce.Holding{}
}

// FindLike implements reduce.Library. It prefers a block that has both features, and then the earlier shelf.
func (l *DedupSources) FindLike(outline reduce.Outline) (best reduce.Holding) {
	for _, s := range l.allShelves() {
		var first reduce.Holding
		for _, feature := range outline {
			block, found := s.FindSimilar(feature)
			if !found || feature == 0 {
				continue
			}
			like := reduce.Holding{Shelf: s.shelf, Block: block, Holder: s.holder}
			if like == first {
				return like
			}
			first = like
			if best.Shelf == nil {
				best = like
			}
		}
	}
	return best
}

// Keep is Cache.Keep, and also tells the members that wait for the block.
func (l *DedupSources) Keep(digest reduce.Digest, block []byte) {
	l.cache.Keep(digest, block)
	if l.group.Name != "" {
		l.noteArrival(digest.Tag())
	}
}

// Close is for when nobody asks or reads any more.
func (l *DedupSources) Close() {
	l.cancel()
	l.loading.Wait()
	if l.group.Name != "" {
		l.leaveFellows()
	}
	for _, s := range l.allShelves() {
		s.close()
	}
}
