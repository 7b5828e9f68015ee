package cache

import (
	"context"
	"slices"
	"sync"
	"time"

	"handoff/reduce"
)

// arrivingMembers has the dedup sources of each incoming guest that is in a group. The members of one group read each
// other's caches as these fill. Once a block has been reported missing for one member it is in flight, and a lookup
// for another member waits for it.
//
// Two members never wait for each other, since a lookup requests its batch only when it has finished waiting.
type arrivingMembers struct {
	mu      sync.Mutex
	members []*DedupSources
}

// A batch is the blocks that one reply has reported missing, and that the source will therefore send.
type batch struct {
	shortHashes []reduce.Tag
	requested   time.Time
	// arrived is closed once they have come, or never will.
	arrived chan struct{}
}

// inFlight has the batches of one guest that are on their way. They arrive in order.
type inFlight struct {
	queue       []*batch
	byShortHash map[reduce.Tag]*batch
}

func (s *inFlight) request(shortHashes []reduce.Tag) {
	next := &batch{requested: time.Now(), arrived: make(chan struct{})}
	for _, shortHash := range shortHashes {
		if s.byShortHash[shortHash] == nil {
			s.byShortHash[shortHash] = next
			next.shortHashes = append(next.shortHashes, shortHash)
		}
	}
	if len(next.shortHashes) > 0 {
		s.queue = append(s.queue, next)
	}
	// A source that sends the blocks that it looks up never gets this far ahead.
	const maxInFlight = 256
	if len(s.queue) > maxInFlight {
		s.finishOldest()
	}
}

func (s *inFlight) finishOldest() {
	oldest := s.queue[0]
	for _, shortHash := range oldest.shortHashes {
		delete(s.byShortHash, shortHash)
	}
	close(oldest.arrived)
	s.queue = s.queue[1:]
}

func (s *inFlight) noteArrival(shortHash reduce.Tag) {
	current := s.byShortHash[shortHash]
	if current == nil {
		return
	}
	for s.queue[0] != current {
		s.finishOldest()
	}
	if shortHash == current.shortHashes[len(current.shortHashes)-1] {
		s.finishOldest()
	}
}

// joinGroup shares caches with the other members that are arriving. It returns those whose caches it has added.
func (d *DedupSources) joinGroup() (uuids []string) {
	arriving := &d.caches.arrivingMembers
	arriving.mu.Lock()
	defer arriving.mu.Unlock()
	for _, other := range d.others() {
		if theirs := other.cache.newReader(); theirs != nil {
			d.add(theirs, reduce.InGroup)
			uuids = append(uuids, other.uuid)
		}
		if ours := d.cache.newReader(); ours != nil {
			other.add(ours, reduce.InGroup)
		}
	}
	arriving.members = append(arriving.members, d)
	return uuids
}

// others is for a caller that holds the mutex of the arrivingMembers.
func (d *DedupSources) others() []*DedupSources {
	all := slices.Clone(d.caches.arrivingMembers.members)
	return slices.DeleteFunc(all, func(other *DedupSources) bool {
		return other.group.Name != d.group.Name || other.uuid == d.uuid
	})
}

func (d *DedupSources) leaveGroup() {
	arriving := &d.caches.arrivingMembers
	arriving.mu.Lock()
	defer arriving.mu.Unlock()
	arriving.members = slices.DeleteFunc(arriving.members, func(other *DedupSources) bool { return other == d })
	for len(d.inFlight.queue) > 0 {
		d.inFlight.finishOldest()
	}
}

func (d *DedupSources) noteArrival(shortHash reduce.Tag) {
	arriving := &d.caches.arrivingMembers
	arriving.mu.Lock()
	defer arriving.mu.Unlock()
	d.inFlight.noteArrival(shortHash)
}

// awaitMember waits if some of the blocks are in flight for another member. If none is, it notes that they are now
// in flight for this one.
func (d *DedupSources) awaitMember(ctx context.Context, missing []reduce.Tag, began time.Time) (hasWaited bool) {
	awaited, timeout := d.findOrRequest(missing, began)
	if awaited == nil {
		return false
	}
	select {
	case <-awaited.arrived:
	case <-time.After(timeout):
	case <-ctx.Done():
		return false
	}
	return true
}

func (d *DedupSources) findOrRequest(missing []reduce.Tag, began time.Time) (awaited *batch, timeout time.Duration) {
	isKept := d.cache.isKeeping() && !d.group.IsTrial
	arriving := &d.caches.arrivingMembers
	arriving.mu.Lock()
	defer arriving.mu.Unlock()
	for _, other := range d.others() {
		for _, shortHash := range missing {
			theirs := other.inFlight.byShortHash[shortHash]
			if theirs == nil {
				continue
			}
			timeout = d.group.Patience - max(time.Since(theirs.requested), time.Since(began))
			if timeout > 0 {
				return theirs, timeout
			}
		}
	}
	if isKept {
		d.inFlight.request(missing)
	}
	return nil, 0
}
