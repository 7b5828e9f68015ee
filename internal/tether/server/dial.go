package server

import (
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/internal/peers"
	"handoff/internal/resolver"
	"handoff/internal/syncx"
	"handoff/internal/tether/tunnel"
)

const (
	dialLimit  = 3 * time.Second
	leastPause = 100 * time.Millisecond
	// A remote without a tunnel tries again this soon. One that is on a spare address tries the preferred ones
	// this often, and one on TCP tries UDP this seldom.
	mostPause      = time.Second
	mostSparePause = 5 * time.Second
	mostTCPPause   = 30 * time.Second

	nextWayAfter = 200 * time.Millisecond
	// A tunnel waits only this long for those of preferred ways. A slower one replaces it soon afterwards.
	preferredGrace = 300 * time.Millisecond
)

// The ways to a peer are numbered in order of preference: UDP and then TCP, for each of its addresses in turn.
const waysPerAddress = 2

func isTCP(way int) bool { return way%waysPerAddress != 0 }

var errNoAddress = errors.New("it has no address here, and has not dialled this host")

// A dialled tunnel is one that this host has opened.
type dialled struct {
	tunnel *tunnel.Tunnel
	way    int
	// avoidsTCP means that a tunnel of the peer's over UDP has displaced one over TCP, and would do so again.
	avoidsTCP bool
}

func (d dialled) isOpen() bool { return d.tunnel != nil && d.tunnel.Context().Err() == nil }

func (r *remote) keepDialling(ctx context.Context) {
	var own dialled
	for pause := leastPause; ctx.Err() == nil; pause = min(2*pause, mostTCPPause) {
		own = r.improve(ctx, own)
		var broken <-chan struct{}
		if t := r.best.Load(); t != nil {
			broken = t.Context().Done()
		} else {
			pause = min(pause, mostPause)
		}
		if own.isOpen() && own.way >= waysPerAddress {
			pause = min(pause, mostSparePause)
		}
		select {
		case <-time.After(pause):
		case <-broken:
			pause = leastPause
			time.Sleep(leastPause)
		case <-ctx.Done():
		}
	}
}

// waysToTry returns how many of the first ways would be better than what there is.
func (r *remote) waysToTry(peer peers.Peer, own dialled) int {
	addresses, best := len(peer.Addresses()), r.best.Load()
	all := addresses * waysPerAddress
	switch {
	case best == nil:
		return all
	case addresses > 1 && own.isOpen():
		return min(own.way, all)
	case addresses > 1:
		return all // Nothing says which line the peer's own tunnel is on.
	case best.Transport == tunnel.TCP:
		return min(1, all)
	}
	return 0
}

// improve returns the tunnel that this host has dialled, after an attempt at a better one.
func (r *remote) improve(ctx context.Context, own dialled) dialled {
	peer, isKnown := r.server.settings.Load().PeerNamed(r.peer)
	if !isKnown {
		r.fail(errNotAPeer)
		return own
	}
	if peer.Address == peers.NoAddress {
		r.fail(errNoAddress)
	}
	for _, address := range peer.Addresses() {
		r.server.names.Prefetch(address)
	}
	ways := r.waysToTry(peer, own)
	if ways == 0 {
		return own
	}
	best := r.best.Load()
	hasLostTCP := own.tunnel != nil && !own.isOpen() && own.tunnel.Transport == tunnel.TCP
	own.avoidsTCP = best != nil && best.Transport == tunnel.UDP && (own.avoidsTCP || hasLostTCP)
	avoidsTCP := own.avoidsTCP
	race := syncx.Race[*tunnel.Tunnel]{Stagger: nextWayAfter, Grace: preferredGrace, Discard: (*tunnel.Tunnel).Close}
	race.Try = func(ctx context.Context, way int) (*tunnel.Tunnel, error) {
		if avoidsTCP && isTCP(way) {
			return nil, errors.ErrUnsupported
		}
		return r.dial(ctx, peer, way)
	}
	t, way, failures := race.Run(ctx, ways)
	if failures != nil {
		r.fail(fmt.Errorf("cannot reach %s over UDP or TCP: %w", peer.Address, failures[ways-1]))
		return own
	}
	r.server.startControlStream(t, r.peer, r.key).awaitAnswer(ctx)
	if r.best.Load() != t && own.isOpen() {
		t.Close()
		return own
	}
	if own.tunnel != nil {
		own.tunnel.Close()
	}
	return dialled{t, way, avoidsTCP}
}

func (r *remote) dial(ctx context.Context, peer peers.Peer, way int) (*tunnel.Tunnel, error) {
	ctx, cancel := context.WithTimeout(ctx, dialLimit)
	defer cancel()
	open := tunnel.DialUDP
	if isTCP(way) {
		open = tunnel.DialTCP
	}
	dialAt := func(ctx context.Context, address string) (*tunnel.Tunnel, error) {
		dialer := r.server.settings.Load().Dialer(peer)
		dialer.Address = address
		return open(ctx, dialer)
	}
	return resolver.Dial(ctx, &r.server.names, peer.Addresses()[way/waysPerAddress], dialAt, (*tunnel.Tunnel).Close)
}
