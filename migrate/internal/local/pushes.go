package local

import (
	"context"
	"sync"

	"handoff/internal/link"
)

// A Push is a base that a peer is sending here, or else the replica of the guest with some UUID.
type Push struct {
	Peer link.Fingerprint
	Base string

	Replica string
}

// Pushes are those that are being received. The session of a command that has died stays until link_timeout, as
// that of a link which is down does. So a peer's next push of the same base takes over.
type Pushes struct {
	mu      sync.Mutex
	current map[Push]*pushReceiver
}

type pushReceiver struct {
	stop  func()
	ended chan struct{} // closed by the function that TakeOver returns
}

// TakeOver stops an earlier receiver of the same push, and waits for its end. The caller is in turn stopped through
// stop, and calls end once it has let go of the base, even if TakeOver fails.
func (p *Pushes) TakeOver(ctx context.Context, push Push, stop func()) (end func(), err error) {
	p.mu.Lock()
	earlier := p.current[push]
	release := p.take(push, stop)
	p.mu.Unlock()
	if earlier == nil {
		return release, nil
	}
	earlier.stop()
	select {
	case <-earlier.ended:
		return release, nil
	case <-ctx.Done():
		// The next receiver waits only for this one, so this one ends no sooner than the earlier.
		go func() {
			<-earlier.ended
			release()
		}()
		return func() {}, context.Cause(ctx)
	}
}

// TakeIfFree is TakeOver for work that stops no other.
func (p *Pushes) TakeIfFree(push Push, stop func()) (end func(), isFree bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current[push] != nil {
		return nil, false
	}
	return p.take(push, stop), true
}

// take needs the lock.
func (p *Pushes) take(push Push, stop func()) (release func()) {
	receiver := &pushReceiver{stop: stop, ended: make(chan struct{})}
	if p.current == nil {
		p.current = map[Push]*pushReceiver{}
	}
	p.current[push] = receiver
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.current[push] == receiver {
			delete(p.current, push)
		}
		close(receiver.ended)
	}
}
