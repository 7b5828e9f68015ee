package reduce

import (
	"context"
	"sync"
)

// A monitor guards the fields of the type that embeds it, and lets goroutines wait for those to change.
// Every wait ends with its context.
type monitor struct {
	ctx     context.Context
	mu      sync.Mutex
	changed sync.Cond
}

func (m *monitor) start(ctx context.Context) {
	m.ctx = ctx
	m.changed.L = &m.mu
	context.AfterFunc(ctx, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.changed.Broadcast()
	})
}

// change calls apply with the lock held, and wakes all who wait.
func (m *monitor) change(apply func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	apply()
	m.changed.Broadcast()
}

// await is for a caller that holds m.mu. It fails once the context has ended.
func (m *monitor) await(isReady func() bool) error {
	for m.ctx.Err() == nil && !isReady() {
		m.changed.Wait()
	}
	return context.Cause(m.ctx)
}
