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

// A packet's first byte is a card's number, before a frame, or else notePacket, before a note in JSON.
const notePacket = 0xff

const (
	lookEvery = 100 * time.Millisecond
	// A note may be lost, so it is repeated. That also shows that the tunnel works.
	repeatEvery = time.Second
	// A tunnel that belongs to no line is kept this long, to say so.
	strayLimit = 2 * time.Second
)

var (
	errDisowned = errors.New("the peer has no record of this tether")
	errNotAPeer = errors.New("it is no longer a peer")
	errOtherKey = errors.New("the peer has been given another key")
	errStray    = errors.New("the peer does not answer")
)

// A note is all that one end has to say. The one that dials speaks first.
type note struct {
	Handoff string             `json:"handoff"`
	From    control.TetherSide `json:"from"`
	// IsUnknown means that the sender has no such tether with the receiver.
	IsUnknown bool `json:"unknown,omitempty"`
	// Problem says why the sender's taps pass no frames.
	Problem string `json:"problem,omitempty"`
	// Stay is from the host that is away.
	Stay tether.Stay `json:"stay,omitzero"`
}

// A talk is what is said on one tunnel.
type talk struct {
	server *server
	tunnel *tunnel.Tunnel
	peer   string
	// key is the zero value until the end that dialled has spoken.
	key lineKey
	// line is nil until both ends know the tether. Frames pass only while it is not.
	line     atomic.Pointer[line]
	answered *syncx.Latch
	heard    chan note // never closed
}

func (s *server) accept(t *tunnel.Tunnel) {
	peer, _ := s.settings.Load().PeerWith(t.Peer) // No line has a peer without a name.
	s.talkOn(t, peer, lineKey{})
}

func (s *server) talkOn(t *tunnel.Tunnel, peer string, key lineKey) *talk {
	k := &talk{server: s, tunnel: t, peer: peer, key: key, answered: syncx.NewLatch(), heard: make(chan note, 4)}
	go k.receive()
	go func() {
		defer k.answered.Set()
		defer t.Close()
		k.end(k.speak())
	}()
	return k
}

// awaitAnswer returns once the tunnel is a line's, or has ended.
func (k *talk) awaitAnswer(ctx context.Context) { _ = k.answered.Wait(ctx) }

func (k *talk) receive() {
	for {
		packet, err := k.tunnel.Receive()
		if err != nil {
			return
		}
		if packet[0] == notePacket {
			k.takeNote(packet[1:])
		} else if l := k.line.Load(); l != nil {
			l.station.deliver(l, packet[0], packet[1:])
		}
	}
}

func (k *talk) takeNote(text []byte) {
	var n note
	if json.Unmarshal(text, &n) != nil {
		return
	}
	select {
	case k.heard <- n:
	default: // It will be repeated.
	}
}

// speak sends this side's note whenever that changes, and acts on the other's.
func (k *talk) speak() error {
	ticker := time.NewTicker(lookEvery)
	defer ticker.Stop()
	var said note
	var saidAt time.Time
	for belongedAt := time.Now(); time.Since(belongedAt) < strayLimit; {
		n, err := k.compose()
		if err != nil {
			return err
		}
		belongs := k.line.Load() != nil
		if belongs {
			belongedAt = time.Now()
		}
		if n.Handoff != "" && (n != said || !belongs || time.Since(saidAt) >= repeatEvery) {
			text, err := json.Marshal(n)
			if err != nil {
				return err
			}
			k.tunnel.SendFirst(append([]byte{notePacket}, text...))
			said, saidAt = n, time.Now()
		}
		select {
		case <-ticker.C:
		case heard := <-k.heard:
			if err := k.hear(heard); err != nil {
				return err
			}
		case <-k.tunnel.Context().Done():
			return context.Cause(k.tunnel.Context())
		case <-k.server.ctx.Done():
			return context.Cause(k.server.ctx)
		}
	}
	return errStray
}

// find returns nil without an error only if this host surely has no such tether. The caller holds the server's lock.
func (k *talk) find() (*line, error) {
	l := k.server.lineOf(k.key)
	if l == nil {
		return nil, k.server.unreadable
	}
	peer, isPeer := k.server.settings.Load().PeerNamed(k.peer)
	// A CA's host has several names, and only the right one knows the handoff's ID.
	isLines := l.peer == k.peer || peers.IsSigned(l.peer) && peers.IsSigned(k.peer)
	if !isPeer || !isLines {
		return nil, errNotAPeer
	}
	if !peers.IsSigned(k.peer) && peer.Fingerprint != k.tunnel.Peer.Key {
		return nil, errOtherKey
	}
	return l, nil
}

func (k *talk) compose() (note, error) {
	k.server.mu.Lock()
	defer k.server.mu.Unlock()
	l, err := k.find()
	n := note{Handoff: k.key.handoff, From: k.key.side, IsUnknown: l == nil}
	if l != nil {
		l.station.fill(&n)
	} else {
		k.leaveLine(errDisowned)
	}
	if k.key == (lineKey{}) {
		return n, nil
	}
	return n, err
}

func (k *talk) hear(n note) error {
	key := lineKey{handoff: n.Handoff, side: control.Home}
	if n.From == control.Home {
		key.side = control.Away
	}
	if k.key == (lineKey{}) {
		k.key = key
	}
	k.server.mu.Lock()
	defer k.server.mu.Unlock()
	l, err := k.find()
	if err != nil {
		return err
	}
	if l != nil && key == k.key {
		l.farProblem = n.Problem
		l.station.hear(l, n)
	}
	if n.IsUnknown || key != k.key {
		return errDisowned
	}
	if l != nil {
		l.add(k.tunnel)
		k.line.Store(l)
		k.answered.Set()
	}
	return nil
}

func (k *talk) end(cause error) {
	k.server.mu.Lock()
	defer k.server.mu.Unlock()
	k.leaveLine(cause)
	if l, _ := k.find(); l != nil {
		l.failure = cause
	}
}

func (k *talk) leaveLine(cause error) {
	if l := k.line.Swap(nil); l != nil {
		l.remove(k.tunnel, cause)
	}
}
