package cache

import (
	"context"
	"slices"
	"sync"
	"time"

	"handoff/reduce"
)

// fellows are the open libraries of all groups. Those of one group read each other's caches as
// these fill. A block that one has said it lacks is on its way, so the others wait for it.
//
// Nobody waits in a circle, since a shipment is made only as its answer is given.
type fellows struct {
	mu        sync.Mutex
	libraries []*DedupSources
}

// A shipment is the blocks that one answer has called for.
type shipment struct {
	tags    []reduce.Tag
	ordered time.Time
	// arrived is closed once they have come, or never will.
	arrived chan struct{}
}

// shipments are those of one library that are on their way. They arrive in order.
type shipments struct {
	queue []*shipment
	byTag map[reduce.Tag]*shipment
}

func (s *shipments) order(tags []reduce.Tag) {
	if s.byTag == nil {
		s.byTag = map[reduce.Tag]*shipment{}
	}
	next := &shipment{ordered: time.Now(), arrived: make(chan struct{})}
	for _, tag := range tags {
		if s.byTag[tag] == nil {
			s.byTag[tag] = next
			next.tags = append(next.tags, tag)
		}
	}
	if len(next.tags) > 0 {
		s.queue = append(s.queue, next)
	}
	// No source that sends what it asks about is so far ahead.
	const mostUnderWay = 256
	if len(s.queue) > mostUnderWay {
		s.retireOldest()
	}
}

func (s *shipments) retireOldest() {
	oldest := s.queue[0]
	for _, tag := range oldest.tags {
		delete(s.byTag, tag)
	}
	close(oldest.arrived)
	s.queue = s.queue[1:]
}

func (s *shipments) noteArrival(tag reduce.Tag) {
	current := s.byTag[tag]
	if current == nil {
		return
	}
	for s.queue[0] != current {
		s.retireOldest()
	}
	if tag == current.tags[len(current.tags)-1] {
		s.retireOldest()
	}
}

// joinFellows returns the guests whose caches the library has got that way.
func (l *DedupSources) joinFellows() (uuids []string) {
	f := &l.cache.caches.fellows
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, other := range l.others() {
		if theirs := other.cache.lendShelf(); theirs != nil {
			l.add(theirs, reduce.InGroup)
			uuids = append(uuids, other.cache.record.UUID)
		}
		if ours := l.cache.lendShelf(); ours != nil {
			other.add(ours, reduce.InGroup)
		}
	}
	f.libraries = append(f.libraries, l)
	return uuids
}

// others is for a caller that holds the fellows' mutex.
func (l *DedupSources) others() []*DedupSources {
	all := slices.Clone(l.cache.caches.fellows.libraries)
	return slices.DeleteFunc(all, func(other *DedupSources) bool {
		return other.group.Name != l.group.Name || other.cache.record.UUID == l.cache.record.UUID
	})
}

func (l *DedupSources) leaveFellows() {
	f := &l.cache.caches.fellows
	f.mu.Lock()
	defer f.mu.Unlock()
	f.libraries = slices.DeleteFunc(f.libraries, func(other *DedupSources) bool { return other == l })
	for len(l.shipments.queue) > 0 {
		l.shipments.retireOldest()
	}
}

func (l *DedupSources) noteArrival(tag reduce.Tag) {
	f := &l.cache.caches.fellows
	f.mu.Lock()
	defer f.mu.Unlock()
	l.shipments.noteArrival(tag)
}

// awaitFellow reports whether it has waited for some of the blocks. If not, this library has called for them.
func (l *DedupSources) awaitFellow(ctx context.Context, missing []reduce.Tag, asked time.Time) (hasWaited bool) {
	awaited, patience := l.findOrOrder(missing, asked)
	if awaited == nil {
		return false
	}
	select {
	case <-awaited.arrived:
	case <-time.After(patience):
	case <-ctx.Done():
		return false
	}
	return true
}

func (l *DedupSources) findOrOrder(missing []reduce.Tag, asked time.Time) (awaited *shipment, patience time.Duration) {
	isKept := l.cache.Refused() == 0 && !l.group.IsTrial
	f := &l.cache.caches.fellows
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, other := range l.others() {
		for _, tag := range missing {
			theirs := other.shipments.byTag[tag]
			if theirs == nil {
				continue
			}
			patience = l.group.Patience - max(time.Since(theirs.ordered), time.Since(asked))
			if patience > 0 {
				return theirs, patience
			}
		}
	}
	if isKept {
		l.shipments.order(missing)
	}
	return nil, 0
}
