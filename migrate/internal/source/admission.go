package source

import (
	"context"
	"slices"
	"sync"

	"handoff/internal/syncx"
)

// An admissionQueue lets so many handoffs send at once, in the order in which they came.
type admissionQueue struct {
	mu    sync.Mutex
	limit int
	turns []*syncx.Latch // The first are set, and their handoffs are sending.
}

func (q *admissionQueue) change(change func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	change()
	for _, turn := range q.turns[:min(q.limit, len(q.turns))] {
		turn.Set()
	}
}

func (q *admissionQueue) setLimit(limit int) { q.change(func() { q.limit = limit }) }

// join keeps a place in the queue until ctx ends. The latch is set once it may send.
func (q *admissionQueue) join(ctx context.Context) *syncx.Latch {
	turn := syncx.NewLatch()
	q.change(func() { q.turns = append(q.turns, turn) })
	context.AfterFunc(ctx, func() {
		q.change(func() { q.turns = slices.DeleteFunc(q.turns, func(other *syncx.Latch) bool { return other == turn }) })
	})
	return turn
}

// sending returns how many share the link, and at least 1.
func (q *admissionQueue) sending() int64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return int64(max(1, min(q.limit, len(q.turns))))
}
