// Package syncx has the few ways of waiting that the standard library lacks.
package syncx

import (
	"context"
	"sync"
	"time"
)

// A Latch is an event that happens once.
type Latch struct {
	done chan struct{} // closed by Set
	once sync.Once
	when time.Time
}

// NewLatch returns a latch that is not set.
func NewLatch() *Latch { return &Latch{done: make(chan struct{})} }

// Set wakes all who wait. Later calls do nothing.
func (l *Latch) Set() {
	l.once.Do(func() {
		l.when = time.Now()
		close(l.done)
	})
}

// When returns the time of the first Set. Call it only on a latch that is set.
func (l *Latch) When() time.Time { return l.when }

// Done is closed once the latch is set.
func (l *Latch) Done() <-chan struct{} { return l.done }

// IsSet reports whether Set has been called.
func (l *Latch) IsSet() bool {
	select {
	case <-l.done:
		return true
	default:
		return false
	}
}

// Wait returns nil once the latch is set, or the cause if ctx ends first.
func (l *Latch) Wait(ctx context.Context) error {
	select {
	case <-l.done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// A Signal wakes one receiver. Raising it twice before that wakes it once. It is never closed.
type Signal chan struct{}

// NewSignal returns a signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise wakes the receiver, and never waits for it.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Sleep returns early if ctx ends.
func Sleep(ctx context.Context, pause time.Duration) {
	select {
	case <-time.After(pause):
	case <-ctx.Done():
	}
}

// Every calls sample once a period, and also whenever early is raised, which may be nil. It
// returns nil when ctx ends, or the first error of sample.
func Every(ctx context.Context, period time.Duration, early Signal, sample func() error) error {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-early:
		case <-ctx.Done():
			return nil
		}
		if err := sample(); err != nil {
			return err
		}
	}
}
