package reduce

import (
	"time"

	"golang.org/x/sys/unix"

	"handoff/reduce/internal/codec"
)

// Cores is a number of compressors that encoders take turns to use. Sharing it
// bounds CPU and memory however many encoders run.
type Cores struct {
	count  int
	budget Budget
	pool   *codec.Pool
}

// NewCores returns count compressors, which take what memory they need.
func NewCores(count int) *Cores { return NewCoresWithin(count, noBudget) }

// NewCoresWithin returns count compressors, of which only as many work at once as the budget has room for.
// The budget also bounds the history of each encoder that uses them.
func NewCoresWithin(count int, budget Budget) *Cores {
	return &Cores{count: count, budget: budget, pool: codec.NewPool(count, budget.codecs())}
}

// Count returns how many there are.
func (c *Cores) Count() int { return c.count }

// threadTime returns the CPU time that this thread has used.
func threadTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now) // Linux always has this clock.
	return time.Duration(now.Nano())
}
