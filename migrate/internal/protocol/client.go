package protocol

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"handoff/internal/config"
	"handoff/internal/link"
	"handoff/internal/peerlink"
	"handoff/internal/peers"
)

// ErrNoSuchPeer means that a peer has been removed.
var ErrNoSuchPeer = errors.New("it is no longer a peer of this host")

// A Client is the source's end of a session.
type Client struct {
	Session *link.Session
	Peer    string
	// Hello is the peer's reply to that of DialAndGreet.
	Hello Reply
	// RoundTrip is a little over the link's, once the peer has been greeted.
	RoundTrip time.Duration
	// Extensions are those that both hosts have, once a call has been answered.
	Extensions Extensions
	// ReturnPath has what the destination's QEMU says to the source's. It is never closed.
	ReturnPath chan []byte

	ctx     context.Context
	end     context.CancelCauseFunc
	replies chan Reply // never closed

	mu       sync.Mutex // held for the length of a call
	answered bool
}

// Dial opens a session with a peer.
func Dial(ctx context.Context, settings *config.Config, name string) (*Client, error) {
	client, _, err := dial(ctx, settings, name, nil)
	return client, err
}

// DialAndGreet also says hello, which goes with the link's greeting and so takes no round trip of its own.
func DialAndGreet(ctx context.Context, settings *config.Config, name string) (*Client, error) {
	var hello bytes.Buffer
	if err := Write(&hello, Request{Hello: &struct{}{}, Extensions: ownExtensions}); err != nil {
		return nil, err
	}
	client, sentAt, err := dial(ctx, settings, name, hello.Bytes())
	if err != nil {
		return nil, err
	}
	client.Hello, err = client.awaitReply(ctx)
	if err != nil {
		client.Close()
		return nil, err
	}
	client.RoundTrip = time.Since(sentAt)
	return client, nil
}

func dial(
	ctx context.Context, settings *config.Config, name string, request []byte,
) (c *Client, sentAt time.Time, err error) {
	peer, known := settings.PeerNamed(name)
	if !known {
		return nil, sentAt, fmt.Errorf("peer %s: %w", name, ErrNoSuchPeer)
	}
	session, sentAt, err := link.DialWithRequest(ctx, settings.Dialer(peer), request)
	if err != nil {
		return nil, sentAt, explainDial(peer, err)
	}
	c = &Client{Session: session, Peer: name, replies: make(chan Reply, 1), ReturnPath: make(chan []byte, 64)}
	c.ctx, c.end = context.WithCancelCause(context.Background())
	go c.receive()
	return c, sentAt, nil
}

func explainDial(peer peers.Peer, err error) error {
	advice := "check its address and the network"
	switch {
	case errors.Is(err, link.ErrStranger) && peer.Fingerprint == link.Fingerprint{}:
		advice = "check ca, crl and ca_names there; its log says what is wrong with this host's certificate"
	case errors.Is(err, link.ErrUntrusted):
		advice = "use a name that its certificate has, or check ca and crl here"
	case errors.Is(err, link.ErrStranger):
		advice = "run `handoff peer add` there, with the fingerprint that `handoff id` prints here"
	case errors.Is(err, link.ErrWrongKey):
		advice = "if `handoff id` prints that there, give it to `handoff peer set " + peer.Name + " --fingerprint`, " +
			"or for another host than before, remove the peer here and add it again"
	case errors.Is(err, syscall.ECONNREFUSED):
		advice = "start `handoff daemon` there"
	case errors.Is(err, peerlink.ErrNoDaemon):
		advice = "start `handoff daemon` here"
	case peer.Address == peers.NoAddress:
		advice = "if its line is up, run `handoff doctor` there; it needs this host's address, and version 0.3.0 or later"
	}
	if peer.Address == peers.NoAddress {
		return fmt.Errorf(cannotReach+"%s: %w; %s", peer.Name, err, advice)
	}
	return fmt.Errorf(cannotReach+"%s at %s: %w; %s", peer.Name, peer.Address, err, advice)
}

// Context ends when the session does. Its cause is the destination's own error, if it sent one.
func (c *Client) Context() context.Context { return c.ctx }

// Explain returns the destination's error in place of err if the session has ended, since
// that says why a lane broke.
func (c *Client) Explain(err error) error {
	if c.Session.Context().Err() == nil {
		return err
	}
	<-c.ctx.Done()
	return context.Cause(c.ctx)
}

func (c *Client) receive() {
	defer c.Session.Close()
	for c.ctx.Err() == nil {
		reply, err := Read[Reply](c.Session.Lane(link.Control))
		switch {
		case err != nil:
			c.end(fmt.Errorf(lostPeer+"%s: %w", c.Peer, err))
		case reply.Failure != nil:
			c.end(failure{reply.Failure})
		case reply.ReturnPath != nil:
			deliver(c, c.ReturnPath, reply.ReturnPath)
		default:
			deliver(c, c.replies, reply)
		}
	}
}

func deliver[T Reply | []byte](c *Client, to chan<- T, value T) {
	select {
	case to <- value:
	default:
		c.end(fmt.Errorf("peer %s says more than it was asked", c.Peer))
	}
}

// Call closes the session if ctx ends first, as the reply would be left over.
func (c *Client) Call(ctx context.Context, request Request) (Reply, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.answered {
		request.Extensions = ownExtensions
	}
	if c.ctx.Err() == nil && ctx.Err() == nil {
		_ = Write(c.Session.Lane(link.Control), request) // If this fails, receive learns the cause.
	}
	return c.awaitReply(ctx)
}

// awaitReply needs the client's lock, once others have the client.
func (c *Client) awaitReply(ctx context.Context) (Reply, error) {
	select {
	case reply := <-c.replies:
		if !c.answered {
			c.answered = true
			c.Extensions = reply.Extensions.Agree()
		}
		return reply, nil
	case <-ctx.Done():
		c.Close()
		return Reply{}, context.Cause(ctx)
	case <-c.ctx.Done():
		// A caller that has given up may have closed the session, and its cause says more.
		return Reply{}, cmp.Or(context.Cause(ctx), context.Cause(c.ctx))
	}
}

// MeasureRoundTrip says hello again, on a session that has settled.
func (c *Client) MeasureRoundTrip(ctx context.Context) error {
	began := time.Now()
	_, err := c.Call(ctx, Request{Hello: &struct{}{}})
	c.RoundTrip = time.Since(began)
	return err
}

// Fail gives the client's context a cause, after which its owner closes it.
func (c *Client) Fail(cause error) { c.end(cause) }

// Close ends the session.
func (c *Client) Close() {
	c.end(link.ErrClosed)
	c.Session.Close()
}

// LinkDownAfter is how long a peer may be silent before its link counts as down. It sends something every second.
const LinkDownAfter = 2 * time.Second
