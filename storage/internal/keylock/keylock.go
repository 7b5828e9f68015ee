// Package keylock lets one goroutine at a time work on each guest or image, without holding up the others.
package keylock

import (
	"context"
	"sync"
)

// Locks has a lock for each key. The zero value has none locked.
type Locks struct {
	mu sync.Mutex
	// held has a channel for each locked key, which unlocking closes.
	held map[string]chan struct{}
}

// Lock waits until nobody else has the key. It fails only if ctx ends meanwhile.
func (l *Locks) Lock(ctx context.Context, key string) (unlock func(), err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.held[key] != nil {
		unlocked := l.held[key]
		l.mu.Unlock()
		select {
		case <-unlocked:
		case <-ctx.Done():
		}
		l.mu.Lock()
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
	}
	if l.held == nil {
		l.held = map[string]chan struct{}{}
	}
	l.held[key] = make(chan struct{})
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		close(l.held[key])
		delete(l.held, key)
	}, nil
}

// IfIdle calls do only if no key is locked, and lets nobody lock one until it returns.
func (l *Locks) IfIdle(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.held) == 0 {
		do()
	}
}
