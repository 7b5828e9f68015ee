package server

import (
	"context"
	"encoding/json"
	"errors"
	"sync/atomic"
	"time"

	"handoff/internal/control"
	"handoff/internal/peers"
	"handoff/internal/syncx"
	"handoff/internal/tether"
	"handoff/internal/tether/tunnel"
)

// A packet's first byte is either an interface's number, and a frame follows, or messagePacket,
// and a message in JSON follows.
const messagePacket = 0xff

const (
	composeEvery = 100 * time.Millisecond
	// A message may be lost, so it is repeated. That also shows that the tunnel works.
	repeatEvery = time.Second
	// A tunnel that belongs to no remote is kept this long, so that the peer learns of that.
	unclaimedLimit = 2 * time.Second
)

var (
	errUnknownTether = errors.New("the peer has no record of this tether")
	errNotAPeer      = errors.New("it is no longer a peer")
	errOtherKey      = errors.New("the peer has been given another key")
	errNoAnswer      = errors.New("the peer does not answer")
)

// A message has all of one side's state, so none has to arrive and either side can restart. The side that
// dials sends the first.
type message struct {
	Handoff string             `json:"handoff"`
	From    control.TetherSide `json:"from"`
	// IsUnknown means that the sender has no such tether with the receiver.
	IsUnknown bool `json:"unknown,omitempty"`
	// Problem says why the sender's taps pass no frames.
	Problem string `json:"problem,omitempty"`
	// GuestState is from the host that is away.
	GuestState tether.GuestState `json:"stay,omitzero"`
}

// A controlStream exchanges messages on one tunnel. They say which tether the tunnel is for, and how that stands.
type controlStream struct {
	server *server
	tunnel *tunnel.Tunnel
	peer   string
	// key is the zero value until the end that dialled has sent a message.
	key remoteKey
	// remote is nil until both ends know the tether. Frames pass only while it is not.
	remote   atomic.Pointer[remote]
	answered *syncx.Latch
	received chan message // never closed
}

func (s *server) accept(t *tunnel.Tunnel) {
	peer, _ := s.settings.Load().PeerWith(t.Peer) // A host that is no peer gets the name "", which matches no remote.
	s.startControlStream(t, peer, remoteKey{})
}

func (s *server) startControlStream(t *tunnel.Tunnel, peer string, key remoteKey) *controlStream {
	c := &controlStream{
		server: s, tunnel: t, peer: peer, key: key, answered: syncx.NewLatch(), received: make(chan message, 4),
	}
	go c.receive()
	go func() {
		defer c.answered.Set()
		defer t.Close()
		c.end(c.exchange())
	}()
	return c
}

// awaitAnswer returns once the tunnel belongs to a remote, or has ended.
func (c *controlStream) awaitAnswer(ctx context.Context) { _ = c.answered.Wait(ctx) }

func (c *controlStream) receive() {
	for {
		packet, err := c.tunnel.Receive()
		if err != nil {
			return
		}
		if packet[0] == messagePacket {
			c.takeMessage(packet[1:])
		} else if r := c.remote.Load(); r != nil {
			r.endpoint.deliver(r, packet[0], packet[1:])
		}
	}
}

func (c *controlStream) takeMessage(text []byte) {
	var m message
	if json.Unmarshal(text, &m) != nil {
		return
	}
	select {
	case c.received <- m:
	default: // It will be repeated.
	}
}

// exchange sends this side's message whenever that changes, and acts on the other's.
func (c *controlStream) exchange() error {
	ticker := time.NewTicker(composeEvery)
	defer ticker.Stop()
	var sent message
	var sentAt time.Time
	for belongedAt := time.Now(); time.Since(belongedAt) < unclaimedLimit; {
		m, err := c.compose()
		if err != nil {
			return err
		}
		belongs := c.remote.Load() != nil
		if belongs {
			belongedAt = time.Now()
		}
		if m.Handoff != "" && (m != sent || !belongs || time.Since(sentAt) >= repeatEvery) {
			text, err := json.Marshal(m)
			if err != nil {
				return err
			}
			c.tunnel.SendFirst(append([]byte{messagePacket}, text...))
			sent, sentAt = m, time.Now()
		}
		select {
		case <-ticker.C:
		case received := <-c.received:
			if err := c.handle(received); err != nil {
				return err
			}
		case <-c.tunnel.Context().Done():
			return context.Cause(c.tunnel.Context())
		case <-c.server.ctx.Done():
			return context.Cause(c.server.ctx)
		}
	}
	return errNoAnswer
}

// find returns nil without an error only if this host surely has no such tether.
// The caller holds the server's lock.
func (c *controlStream) find() (*remote, error) {
	r := c.server.remoteOf(c.key)
	if r == nil {
		return nil, c.server.unreadable
	}
	peer, isPeer := c.server.settings.Load().PeerNamed(c.peer)
	// A host that the CA vouches for may have several names, so any such host will do. Only the right one
	// knows the handoff's ID.
	isSameHost := r.peer == c.peer || peers.IsSigned(r.peer) && peers.IsSigned(c.peer)
	if !isPeer || !isSameHost {
		return nil, errNotAPeer
	}
	if !peers.IsSigned(c.peer) && peer.Fingerprint != c.tunnel.Peer.Key {
		return nil, errOtherKey
	}
	return r, nil
}

func (c *controlStream) compose() (message, error) {
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	r, err := c.find()
	m := message{Handoff: c.key.handoff, From: c.key.side, IsUnknown: r == nil}
	if r != nil {
		var problem error
		m.GuestState, problem = r.endpoint.state()
		if problem != nil {
			m.Problem = problem.Error()
		}
	} else {
		c.leaveRemote(errUnknownTether)
	}
	if c.key == (remoteKey{}) {
		return m, nil
	}
	return m, err
}

func (c *controlStream) handle(m message) error {
	key := remoteKey{handoff: m.Handoff, side: control.Home}
	if m.From == control.Home {
		key.side = control.Away
	}
	if c.key == (remoteKey{}) {
		c.key = key
	}
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	r, err := c.find()
	if err != nil {
		return err
	}
	if r != nil && key == c.key {
		r.problem = m.Problem
		r.endpoint.handle(r, m)
	}
	if m.IsUnknown || key != c.key {
		return errUnknownTether
	}
	if r != nil {
		r.add(c.tunnel)
		c.remote.Store(r)
		c.answered.Set()
	}
	return nil
}

func (c *controlStream) end(cause error) {
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	c.leaveRemote(cause)
	if r, _ := c.find(); r != nil {
		r.failure = cause
	}
}

func (c *controlStream) leaveRemote(cause error) {
	if r := c.remote.Swap(nil); r != nil {
		r.remove(c.tunnel, cause)
	}
}
