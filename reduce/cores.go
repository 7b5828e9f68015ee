package reduce

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"
)

// Cores is a number of compressors that encoders take turns to use. Sharing it
// bounds CPU and memory however many encoders run.
type Cores struct {
	count    int
	budget   Budget
	turns    *semaphore.Weighted
	encoders atomic.Int64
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

// NewCores returns count compressors, which take what memory they need.
func NewCores(count int) *Cores { return NewCoresWithin(count, noBudget) }

// NewCoresWithin returns count compressors, of which only as many work at once as the budget has room for.
// The budget also bounds the history of each encoder that uses them.
func NewCoresWithin(count int, budget Budget) *Cores {
	return &Cores{
		count: count, budget: budget,
		turns: semaphore.NewWeighted(int64(count)), head: semaphore.NewWeighted(1), returned: make(chan struct{}, 1),
	}
}

// Count returns how many there are.
func (c *Cores) Count() int { return c.count }

// join counts an encoder until it leaves. The last to do so frees the tables.
func (c *Cores) join() (leave func()) {
	c.encoders.Add(1)
	return func() {
		if c.encoders.Add(-1) > 0 {
			return
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		for len(c.idle) > 0 {
			c.freeOldest()
		}
	}
}

// use calls choose when it is next in line, and then runs work on one thread, so that threadTime can measure it.
func (c *Cores) use(ctx context.Context, choose func() demand, work func(*core) error) error {
	if c.turns.Acquire(ctx, 1) != nil {
		return context.Cause(ctx)
	}
	defer c.turns.Release(1)
	taken, err := c.take(ctx, choose)
	if err != nil {
		return err
	}
	defer c.giveBack(taken)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	return work(taken)
}

func (c *Cores) take(ctx context.Context, choose func() demand) (*core, error) {
	if c.head.Acquire(ctx, 1) != nil {
		return nil, context.Cause(ctx)
	}
	defer c.head.Release(1)
	wanted := choose()
	for {
		if taken := c.tryTake(wanted); taken != nil {
			return taken, nil
		}
		select {
		case <-c.returned:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// tryTake frees idle cores to make room. It returns nil if those at work leave none.
func (c *Cores) tryTake(wanted demand) *core {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.idle) > 0 {
		last := len(c.idle) - 1
		if latest := c.idle[last]; c.reserve(latest, wanted) {
			c.idle = slices.Delete(c.idle, last, last+1)
			return latest
		}
		c.freeOldest()
	}
	if fresh := newCore(); c.reserve(fresh, wanted) {
		return fresh
	}
	return nil
}

// reserve reports whether there was room. The caller holds c.mu.
func (c *Cores) reserve(one *core, wanted demand) bool {
	if c.reserved > 0 && c.reserved+one.growthFor(wanted) > c.budget.codecs() {
		return false
	}
	before := one.size()
	one.reserve(wanted)
	c.reserved += one.size() - before
	return true
}

// freeOldest is for a caller that holds c.mu.
func (c *Cores) freeOldest() {
	c.reserved -= c.idle[0].size()
	c.idle[0].free()
	c.idle = slices.Delete(c.idle, 0, 1)
}

func (c *Cores) giveBack(taken *core) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.idle = append(c.idle, taken)
	select {
	case c.returned <- struct{}{}:
	default:
	}
}

func threadTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now) // Linux always has this clock
	return time.Duration(now.Nano())
}
