package migrate

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"handoff/internal/config"
	"handoff/migrate/link"
)

// A channel is the source's end of a session.
type channel struct {
	session *link.Session
	peer    string
	// ctx ends with the destination's own words, if it had any.
	ctx        context.Context
	end        context.CancelCauseFunc
	replies    chan reply  // never closed
	returnPath chan []byte // never closed

	// roundTrip is a little over the link's, if the peer has been greeted.
	roundTrip time.Duration

	mu sync.Mutex // held for the length of a call
}

var errNoSuchPeer = errors.New("it is no longer a peer of this host")

func dial(ctx context.Context, settings *config.Config, name string) (*channel, error) {
	peer, known := settings.PeerNamed(name)
	if !known {
		return nil, fmt.Errorf("peer %s: %w", name, errNoSuchPeer)
	}
	session, err := settings.Dialer(peer).Dial(ctx)
	if err != nil {
		return nil, explainDial(peer, err)
	}
	c := &channel{session: session, peer: name, replies: make(chan reply, 1), returnPath: make(chan []byte, 64)}
	c.ctx, c.end = context.WithCancelCause(context.Background())
	go c.receive()
	return c, nil
}

func explainDial(peer config.Peer, err error) error {
	advice := "check its address and the network"
	switch {
	case errors.Is(err, link.ErrStranger) && peer.Fingerprint == link.Fingerprint{}:
		advice = "check ca, crl and ca_names there; its log says what is wrong with this host's certificate"
	case errors.Is(err, link.ErrUntrusted):
		advice = "use a name that its certificate has, or check ca and crl here"
	case errors.Is(err, link.ErrStranger):
		advice = "run `handoff peer add` there, with the fingerprint that `handoff id` prints here"
	case errors.Is(err, link.ErrWrongKey):
		advice = "if `handoff id` prints that there, remove the peer here and add it again"
	case errors.Is(err, syscall.ECONNREFUSED):
		advice = "start `handoff daemon` there"
	}
	return fmt.Errorf("cannot reach peer %s at %s: %w; %s", peer.Name, peer.Address, err, advice)
}

func (c *channel) receive() {
	defer c.session.Close()
	for c.ctx.Err() == nil {
		r, err := readMessage[reply](c.session.Lane(link.Control))
		switch {
		case err != nil:
			c.end(fmt.Errorf("lost peer %s: %w", c.peer, err))
		case r.Failure != nil:
			c.end(r.Failure)
		case r.ReturnPath != nil:
			offer(c, c.returnPath, r.ReturnPath)
		default:
			offer(c, c.replies, r)
		}
	}
}

func offer[T reply | []byte](c *channel, to chan<- T, value T) {
	select {
	case to <- value:
	default:
		c.end(fmt.Errorf("peer %s says more than it was asked", c.peer))
	}
}

// call closes the channel if ctx ends first, as the answer would be left over.
func (c *channel) call(ctx context.Context, r request) (reply, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() == nil && ctx.Err() == nil {
		_ = writeMessage(c.session.Lane(link.Control), r) // receive learns the cause
	}
	select {
	case answer := <-c.replies:
		return answer, nil
	case <-ctx.Done():
		c.close()
		return reply{}, context.Cause(ctx)
	case <-c.ctx.Done():
		return reply{}, context.Cause(c.ctx)
	}
}

func (c *channel) greet(ctx context.Context) (reply, error) {
	began := time.Now()
	answer, err := c.call(ctx, request{Hello: &struct{}{}})
	c.roundTrip = time.Since(began)
	return answer, err
}

func (c *channel) close() {
	c.end(link.ErrClosed)
	c.session.Close()
}
