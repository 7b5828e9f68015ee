package migrate

import (
	"context"
	"slices"
	"sync"

	"handoff/internal/control"
)

// turns lets so many outgoing handoffs send at once, in the order in which they came.
type turns struct {
	mu    sync.Mutex
	limit int
	line  []*latch // the first are sending
}

func (t *turns) change(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
	for _, turn := range t.line[:min(t.limit, len(t.line))] {
		turn.set()
	}
}

// join keeps a place in the line until ctx ends.
func (t *turns) join(ctx context.Context) *latch {
	turn := new(newLatch())
	t.change(func() { t.line = append(t.line, turn) })
	context.AfterFunc(ctx, func() {
		t.change(func() { t.line = slices.DeleteFunc(t.line, func(other *latch) bool { return other == turn }) })
	})
	return turn
}

func (t *turns) sending() (count int64) {
	t.change(func() { count = int64(max(1, min(t.limit, len(t.line)))) })
	return count
}

// awaitTurn comes after Prepare, since libvirt would not pass on an abort during that.
func (o *outgoing) awaitTurn() error {
	turn := o.host.turns.join(o.ctx)
	if !turn.isSet() {
		o.departure.advance(control.Queued)
	}
	if err := turn.wait(o.ctx); err != nil {
		return err
	}
	o.departure.advance(control.Copying)
	if err := o.encoder.ready.wait(o.ctx); err != nil {
		return err
	}
	o.admitted.set()
	return nil
}
