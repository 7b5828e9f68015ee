// Package tasks runs the goroutines of a transfer, which all end when one of them fails.
package tasks

import (
	"context"
	"sync"
)

// A Group is a transfer's goroutines. The first failure becomes the cause, which libvirt gets from Finish.
type Group struct {
	// Explain adds what is known of an error's cause, such as a lost connection.
	Explain func(error) error

	ctx     context.Context
	cancel  context.CancelCauseFunc
	running sync.WaitGroup
}

// NewGroup returns a group that ends with parent at the latest.
func NewGroup(parent context.Context, explain func(error) error) *Group {
	g := &Group{Explain: explain}
	g.ctx, g.cancel = context.WithCancelCause(parent)
	return g
}

// Context ends with the group.
func (g *Group) Context() context.Context { return g.ctx }

// Cause says why the group has ended. It is nil until then.
func (g *Group) Cause() error { return context.Cause(g.ctx) }

// Cancel ends the group with exactly this cause.
func (g *Group) Cancel(cause error) { g.cancel(cause) }

// Fail ends the group with an error, explained.
func (g *Group) Fail(err error) { g.cancel(g.Explain(err)) }

// Start runs work in the background. If that returns an error, the group fails.
func (g *Group) Start(work func() error) {
	g.running.Go(func() {
		if err := work(); err != nil {
			g.Fail(err)
		}
	})
}

// Wait returns once all work has.
func (g *Group) Wait() { g.running.Wait() }
