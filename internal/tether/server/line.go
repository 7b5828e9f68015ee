package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"handoff/internal/control"
	"handoff/internal/tether"
	"handoff/internal/tether/tunnel"
)

const (
	dialLimit  = 3 * time.Second
	leastPause = 100 * time.Millisecond
	// A line without a tunnel tries again this soon, and one on TCP tries UDP this seldom.
	mostPause    = time.Second
	mostTCPPause = 30 * time.Second
)

// A lineKey names a line on this host.
type lineKey struct {
	handoff string
	side    control.TetherSide
}

// A station is this host's side of a tether. All but deliver are called with the server's lock.
type station interface {
	// fill adds what this side has to say.
	fill(*note)
	hear(*line, note)
	deliver(from *line, card uint8, frame []byte)
}

// A line joins a guest's home to one other host. Both dial, since either may be out of the other's
// reach. So there can be two tunnels, and each end sends on the one that it likes best.
type line struct {
	key     lineKey
	peer    string
	server  *server
	station station
	stop    context.CancelFunc
	best    atomic.Pointer[tunnel.Tunnel]
	// isActive means that the guest has run at the far end.
	isActive atomic.Bool

	// The server's lock guards these.
	tunnels []*tunnel.Tunnel // oldest first
	failure error
	// These are from the far end's latest note.
	revision   int
	farProblem string
}

func (s *server) newLine(key lineKey, peer string, station station) *line {
	ctx, stop := context.WithCancel(s.ctx)
	l := &line{key: key, peer: peer, server: s, station: station, stop: stop, failure: errors.New("it is connecting")}
	go l.keepDialling(ctx)
	return l
}

func (l *line) send(packet []byte) {
	if t := l.best.Load(); t != nil {
		t.Send(packet)
	}
}

func (l *line) add(t *tunnel.Tunnel) {
	if !slices.Contains(l.tunnels, t) {
		l.tunnels = append(l.tunnels, t)
		l.choose()
	}
}

func (l *line) remove(t *tunnel.Tunnel, cause error) {
	l.tunnels = slices.DeleteFunc(l.tunnels, func(each *tunnel.Tunnel) bool { return each == t })
	l.failure = cause
	l.choose()
}

// choose takes the newest, since an older one may lead to a server that has died.
func (l *line) choose() {
	var best *tunnel.Tunnel
	for _, t := range l.tunnels {
		if best != nil && best.Transport == tunnel.TCP && t.Transport == tunnel.UDP {
			best.Close()
		}
		best = t
	}
	l.best.Store(best)
}

func (l *line) keepDialling(ctx context.Context) {
	for pause := leastPause; ctx.Err() == nil; pause = min(2*pause, mostTCPPause) {
		before := l.best.Load()
		if before == nil || before.Transport == tunnel.TCP {
			l.dial(ctx)
		}
		var broken <-chan struct{}
		if t := l.best.Load(); t != nil {
			broken = t.Context().Done()
		} else {
			pause = min(pause, mostPause)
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

// dial tries TCP only for want of any tunnel.
func (l *line) dial(ctx context.Context) {
	settings := l.server.settings.Load()
	peer, isKnown := settings.PeerNamed(l.peer)
	if !isKnown {
		l.fail(errNotAPeer)
		return
	}
	overUDP, cancel := context.WithTimeout(ctx, dialLimit)
	defer cancel()
	t, udpErr := tunnel.DialUDP(overUDP, settings.Dialer(peer))
	if udpErr != nil && l.best.Load() != nil {
		return
	}
	if udpErr != nil {
		overTCP, cancel := context.WithTimeout(ctx, dialLimit)
		defer cancel()
		var err error
		if t, err = tunnel.DialTCP(overTCP, settings.Dialer(peer)); err != nil {
			l.fail(fmt.Errorf("cannot reach %s over UDP or TCP: %w", peer.Address, err))
			return
		}
	}
	l.server.talkOn(t, l.peer, l.key).awaitAnswer(ctx)
}

func (l *line) fail(cause error) {
	l.server.mu.Lock()
	defer l.server.mu.Unlock()
	l.failure = cause
}

// status takes the problem of the line's own station, or nil.
func (l *line) status(guest tether.Guest, problem error) control.Tether {
	status := control.Tether{
		Domain: guest.Domain, UUID: guest.UUID, Side: l.key.side, Handoff: l.key.handoff, Peer: l.peer, State: control.TetherUp,
	}
	if problem == nil && l.farProblem != "" {
		problem = fmt.Errorf("at %s: %s", l.peer, l.farProblem)
	}
	if t := l.best.Load(); t != nil {
		status.Transport = string(t.Transport)
	} else {
		problem = l.failure
	}
	if problem != nil {
		status.State, status.Problem = control.TetherDown, problem.Error()
	}
	return status
}
