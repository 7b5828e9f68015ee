package reduce

import (
	"context"
	"runtime"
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
	pool     *corePool
}

// NewCores returns count compressors, which take what memory they need.
func NewCores(count int) *Cores { return NewCoresWithin(count, noBudget) }

// NewCoresWithin returns count compressors, of which only as many work at once as the budget has room for.
// The budget also bounds the history of each encoder that uses them.
func NewCoresWithin(count int, budget Budget) *Cores {
	return &Cores{count: count, budget: budget, turns: semaphore.NewWeighted(int64(count)), pool: newCorePool(budget.codecs())}
}

// Count returns how many there are.
func (c *Cores) Count() int { return c.count }

// join counts an encoder until it leaves. The last to do so frees the tables.
func (c *Cores) join() (leave func()) {
	c.encoders.Add(1)
	return func() {
		if c.encoders.Add(-1) == 0 {
			c.pool.freeIdle()
		}
	}
}

// use calls choose when it is next in line, and then runs work on one thread, so that threadTime can measure it.
func (c *Cores) use(ctx context.Context, choose func() demand, work func(*core) error) error {
	if c.turns.Acquire(ctx, 1) != nil {
		return context.Cause(ctx)
	}
	defer c.turns.Release(1)
	taken, err := c.pool.take(ctx, choose)
	if err != nil {
		return err
	}
	defer c.pool.giveBack(taken)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	return work(taken)
}

func threadTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now) // Linux always has this clock
	return time.Duration(now.Nano())
}
