package codec

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
)

// A Pool is compressors that encoders take turns to use. It gives them out while their tables and buffers fit its size.
type Pool struct {
	size     int64
	turns    *semaphore.Weighted
	encoders atomic.Int64
	// head is held by the caller that waits for memory, so that no smaller demand overtakes it.
	head *semaphore.Weighted
	// returned is raised when a compressor becomes idle. It is never closed.
	returned chan struct{}

	mu sync.Mutex
	// idle ends with the compressor that was used last. That is given out first, so that only as many get tables as
	// the work needs.
	idle []*Compressor
	// reserved is the size of all compressors, idle or not.
	reserved int64
}

// NewPool returns a pool of at most count compressors, in size bytes.
func NewPool(count int, size int64) *Pool {
	return &Pool{
		size:     size,
		turns:    semaphore.NewWeighted(int64(count)),
		head:     semaphore.NewWeighted(1),
		returned: make(chan struct{}, 1),
	}
}

// Join counts an encoder until it leaves. The last to leave frees the tables.
func (p *Pool) Join() (leave func()) {
	p.encoders.Add(1)
	return func() {
		if p.encoders.Add(-1) == 0 {
			p.freeIdle()
		}
	}
}

// Encoders returns how many have joined and not left.
func (p *Pool) Encoders() int64 { return p.encoders.Load() }

// Use calls choose when the caller is next in line. It then runs work on one thread, so that work can measure its own
// CPU time.
func (p *Pool) Use(ctx context.Context, choose func() Demand, work func(*Compressor) error) error {
	if p.turns.Acquire(ctx, 1) != nil {
		return context.Cause(ctx)
	}
	defer p.turns.Release(1)
	taken, err := p.take(ctx, choose)
	if err != nil {
		return err
	}
	defer p.giveBack(taken)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	return work(taken)
}

func (p *Pool) take(ctx context.Context, choose func() Demand) (*Compressor, error) {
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

// tryTake frees idle compressors to make room. It returns nil if those at work leave none.
func (p *Pool) tryTake(wanted Demand) *Compressor {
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
	if fresh := NewCompressor(); p.reserve(fresh, wanted) {
		return fresh
	}
	return nil
}

// reserve reports whether there was room. The caller holds p.mu.
func (p *Pool) reserve(one *Compressor, wanted Demand) bool {
	if p.reserved > 0 && p.reserved+one.growthFor(wanted) > p.size {
		return false
	}
	before := one.size()
	one.reserve(wanted)
	p.reserved += one.size() - before
	return true
}

// freeOldest is for a caller that holds p.mu.
func (p *Pool) freeOldest() {
	p.reserved -= p.idle[0].size()
	p.idle[0].free()
	p.idle = slices.Delete(p.idle, 0, 1)
}

func (p *Pool) giveBack(taken *Compressor) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = append(p.idle, taken)
	select {
	case p.returned <- struct{}{}:
	default:
	}
}

func (p *Pool) freeIdle() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 0 {
		p.freeOldest()
	}
}
