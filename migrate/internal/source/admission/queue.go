// Package admission says which of the handoffs that leave this host may send.
package admission

import (
	"context"
	"slices"
	"sync"

	"handoff/internal/syncx"
)

// A Queue lets a limited number of handoffs send at once, in the order in which they came.
type Queue struct {
	mu    sync.Mutex
	limit int
	turns []*syncx.Latch // Those within the limit are set, and their handoffs are sending.
}

// change applies a change under the lock, and then admits the handoffs whose turn has come.
func (q *Queue) change(change func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	change()
	for _, turn := range q.turns[:min(q.limit, len(q.turns))] {
		turn.Set()
	}
}

// SetLimit says how many may send. It stops none that is sending already.
func (q *Queue) SetLimit(limit int) { q.change(func() { q.limit = limit }) }

// Join keeps a place in the queue until ctx ends. The latch is set once it may send.
func (q *Queue) Join(ctx context.Context) *syncx.Latch {
	turn := syncx.NewLatch()
	q.change(func() { q.turns = append(q.turns, turn) })
	isThisTurn := func(other *syncx.Latch) bool { return other == turn }
	context.AfterFunc(ctx, func() {
		q.change(func() { q.turns = slices.DeleteFunc(q.turns, isThisTurn) })
	})
	return turn
}
