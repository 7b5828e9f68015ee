package destination

import (
	"maps"
	"slices"
	"sync"
	"time"

	"handoff/internal/syncx"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
)

// reservations let guests that need the same read-only file, such as clones of one template,
// come at once. The first brings it. The others wait until it is whole, and then find it here.
type reservations struct {
	mu     sync.Mutex
	byPath map[string]*reservation
}

type reservation struct {
	// wanted is set by whoever waits for released.
	wanted, released *syncx.Latch
}

// try takes all the paths, or else returns one that another transfer has.
func (r *reservations) try(paths []string) (taken map[string]*reservation, busyPath string, other *reservation) {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.byPath, func(_ string, each *reservation) bool { return each.released.IsSet() })
	taken = map[string]*reservation{}
	for _, path := range paths {
		if other := r.byPath[path]; other != nil {
			return nil, path, other
		}
		taken[path] = &reservation{syncx.NewLatch(), syncx.NewLatch()}
	}
	maps.Copy(r.byPath, taken)
	return taken, "", nil
}

// reserve waits until it can have all the paths at once, so that no two transfers wait for each other.
func (t *transfer) reserve(paths []string) error {
	t.releaseExcept(nil)
	for {
		taken, path, other := t.service.reservations.try(paths)
		if other == nil {
			t.reserved = taken
			return nil
		}
		log := t.host.Log.WithField("domain", t.guest.Name).WithField("path", path)
		log.Info("waiting for a file that another handoff may be bringing")
		other.wanted.Set()
		if err := other.released.Wait(t.ctx); err != nil {
			return err
		}
	}
}

// releaseExcept keeps only the files that these layers bring.
func (t *transfer) releaseExcept(layers []*plan.Layer) {
	for path, each := range t.reserved {
		bringsIt := func(l *plan.Layer) bool { return l.Action == protocol.CopyFile && l.Path == path }
		if !slices.ContainsFunc(layers, bringsIt) {
			each.released.Set()
			delete(t.reserved, path)
		}
	}
}

// handOverReserved is for a transfer that has a settlement, which would remove its files on a failure.
func (t *transfer) handOverReserved() {
	for path, each := range t.reserved {
		go t.shareWhenWanted(path, each)
	}
	t.reserved = nil
}

func (t *transfer) shareWhenWanted(path string, r *reservation) {
	defer r.released.Set()
	settled := t.settlement.Settled.Done()
	select {
	case <-r.wanted.Done():
	case <-settled:
		return
	}
	select {
	case <-t.sink.filesWhole.Done():
	case <-t.ended.Done():
	}
	if t.sink.filesWhole.IsSet() && t.settlement.keepForOthers(path) == nil {
		return
	}
	// If the incomplete file is still there after this, checkUnclaimed refuses the others.
	select {
	case <-settled:
	case <-time.After(t.host.Settings().LinkTimeout.Duration):
	}
}
