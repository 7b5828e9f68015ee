package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"handoff/internal/control"
	"handoff/internal/tether"
	"handoff/internal/tether/tunnel"
)

// A remoteKey names a remote by its handoff, and by the side that this host is on.
type remoteKey struct {
	handoff string
	side    control.TetherSide
}

// An endpoint is this host's side of a tether: a home or an away. All but deliver are called with the server's lock.
type endpoint interface {
	// state is what a message tells the other side. The problem says why a tap passes no frames.
	state() (guest tether.GuestState, problem error)
	// handle acts on a message from the other side.
	handle(*remote, message)
	// deliver writes a frame from the other side to a tap.
	deliver(from *remote, nic uint8, frame []byte)
}

// A remote is the host at the other end of a tether, with the tunnels to it. Both hosts dial, since either
// may be out of the other's reach. So there can be two tunnels, and each host chooses the one that it sends on.
type remote struct {
	key      remoteKey
	peer     string
	server   *server
	endpoint endpoint
	stop     context.CancelFunc
	best     atomic.Pointer[tunnel.Tunnel]
	// isActive means that the guest has run at the far end.
	isActive atomic.Bool

	// The server's lock guards these.
	tunnels []*tunnel.Tunnel // oldest first
	failure error
	// These are from the far end's latest message.
	revision int
	problem  string
}

func (s *server) newRemote(key remoteKey, peer string, endpoint endpoint) *remote {
	ctx, stop := context.WithCancel(s.ctx)
	r := &remote{key: key, peer: peer, server: s, endpoint: endpoint, stop: stop}
	r.failure = errors.New("it is connecting")
	go r.keepDialling(ctx)
	return r
}

func (r *remote) send(packet []byte) {
	if t := r.best.Load(); t != nil {
		t.Send(packet)
	}
}

func (r *remote) add(t *tunnel.Tunnel) {
	if !slices.Contains(r.tunnels, t) {
		r.tunnels = append(r.tunnels, t)
		r.choose()
	}
}

func (r *remote) remove(t *tunnel.Tunnel, cause error) {
	r.tunnels = slices.DeleteFunc(r.tunnels, func(each *tunnel.Tunnel) bool { return each == t })
	r.failure = cause
	r.choose()
}

// choose takes the newest tunnel, since an older one may lead to a server that has died.
func (r *remote) choose() {
	var best *tunnel.Tunnel
	for _, t := range r.tunnels {
		if best != nil && best.Transport == tunnel.TCP && t.Transport == tunnel.UDP {
			best.Close()
		}
		best = t
	}
	r.best.Store(best)
}

func (r *remote) fail(cause error) {
	r.server.mu.Lock()
	defer r.server.mu.Unlock()
	r.failure = cause
}

// status takes the problem of this host's own endpoint, or nil.
func (r *remote) status(guest tether.Guest, problem error) control.Tether {
	status := control.Tether{
		Domain: guest.Domain, UUID: guest.UUID, Side: r.key.side, Handoff: r.key.handoff, Peer: r.peer,
		State: control.TetherUp,
	}
	if problem == nil && r.problem != "" {
		problem = fmt.Errorf("at %s: %s", r.peer, r.problem)
	}
	if t := r.best.Load(); t != nil {
		status.Transport = string(t.Transport)
	} else {
		problem = r.failure
	}
	if problem != nil {
		status.State, status.Problem = control.TetherDown, problem.Error()
	}
	return status
}
