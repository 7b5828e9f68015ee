package reduce

import (
	"context"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"
)

// A corePool gives out cores while their tables and buffers fit its size.
type corePool struct {
	size int64
	// head is held by the one that waits for memory, so that no smaller demand overtakes it.
	head *semaphore.Weighted
	// returned is raised when a core becomes idle. It is never closed.
	returned chan struct{}

	mu sync.Mutex
	// idle ends with the core that was used last. That is given out first, so only as many as the work needs get tables.
	idle []*core
	// reserved is the size of all cores, idle or not.
	reserved int64
}

func newCorePool(size int64) *corePool {
	return &corePool{size: size, head: semaphore.NewWeighted(1), returned: make(chan struct{}, 1)}
}

func (p *corePool) take(ctx context.Context, choose func() demand) (*core, error) {
	if p.head.Acquire(ctx, 1) != nil {
		return nil, context.Cause(ctx)
	}
	defer p.head.Release(1)
	wanted := choose()
	for {
		if taken := p.tryTake(wanted); taken != nil {
			return taken, nil
		}
		select {
		case <-p.returned:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// tryTake frees idle cores to make room. It returns nil if those at work leave none.
func (p *corePool) tryTake(wanted demand) *core {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 0 {
		last := len(p.idle) - 1
		if latest := p.idle[last]; p.reserve(latest, wanted) {
			p.idle = slices.Delete(p.idle, last, last+1)
			return latest
		}
		p.freeOldest()
	}
	if fresh := newCore(); p.reserve(fresh, wanted) {
		return fresh
	}
	return nil
}

// reserve reports whether there was room. The caller holds p.mu.
func (p *corePool) reserve(one *core, wanted demand) bool {
	if p.reserved > 0 && p.reserved+one.growthFor(wanted) > p.size {
		return false
	}
	before := one.size()
	one.reserve(wanted)
	p.reserved += one.size() - before
	return true
}

// freeOldest is for a caller that holds p.mu.
func (p *corePool) freeOldest() {
	p.reserved -= p.idle[0].size()
	p.idle[0].free()
	p.idle = slices.Delete(p.idle, 0, 1)
}

func (p *corePool) giveBack(taken *core) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = append(p.idle, taken)
	select {
	case p.returned <- struct{}{}:
	default:
	}
}

func (p *corePool) freeIdle() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 0 {
		p.freeOldest()
	}
}
