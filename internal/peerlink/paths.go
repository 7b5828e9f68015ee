package peerlink

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"handoff/internal/link"
	"handoff/internal/peers"
	"handoff/internal/resolver"
	"handoff/internal/syncx"
)

// A path is a way to a peer: one of its addresses, or byCallback.
type path string

const (
	noPath     path = ""
	byCallback path = "callback"
)

const (
	// The path that worked last has this long to connect, before all are tried.
	currentLimit = time.Second
	nextPathTime = 300 * time.Millisecond
	// A path that has answered waits this long for those that are preferred to it, which may be slower.
	preferredGrace = time.Second

	// While a link is in use, and for useMemory afterwards, the preferred paths are probed this often.
	probeEvery = 3 * time.Second
	useMemory  = 30 * time.Second
	// One that has answered this often in a row is taken again, so that a flapping line is not.
	probesToReturn = 2
)

// A peerLink is the link to a peer, for as long as its addresses and its key stay the same.
type peerLink struct {
	peers.Peer
	links *Links
	ctx   context.Context
	stop  context.CancelFunc
	// wakeStanding cuts short the wait before the standing connection is dialled again.
	wakeStanding syncx.Signal
	// standsBy means that this host has a standing connection to the peer.
	standsBy atomic.Bool

	mu sync.Mutex
	// current is the path by which the peer last answered, or noPath.
	current path
	conns   map[*pathConn]bool
	usedAt  time.Time
}

// startLink needs the lock.
func (l *Links) startLink(peer peers.Peer) *peerLink {
	p := &peerLink{Peer: peer, links: l, wakeStanding: syncx.NewSignal(), conns: map[*pathConn]bool{}}
	p.ctx, p.stop = context.WithCancel(l.ctx)
	hasOnePath := peers.IsSigned(peer.Name) || peer.Address == peers.NoAddress
	if hasOnePath || l.ctx.Err() != nil {
		return p
	}
	l.running.Go(p.keepPreferredPath)
	if !l.isCommand {
		l.running.Go(p.keepStanding)
	}
	return p
}

func (p *peerLink) dialer() link.Dialer { return p.links.current().DialerFor(p.Peer, 0) }

func (p *peerLink) currentPath() path {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.current
}

func (p *peerLink) setCurrentPath(by path) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.current = by
}

func (p *peerLink) addresses() (paths []path) {
	for _, address := range p.Addresses() {
		paths = append(paths, path(address))
	}
	return paths
}

// needsCallback reports whether this host is known not to reach the peer by itself.
func (p *peerLink) needsCallback() bool {
	return p.Address == peers.NoAddress || p.currentPath() == byCallback
}

// paths returns those that may work, in order of preference.
func (p *peerLink) paths() []path {
	standing, _ := p.links.calls.standingOf(p.Fingerprint)
	if standing == nil && !p.needsCallback() {
		return p.addresses()
	}
	return append(p.addresses(), byCallback)
}

func (p *peerLink) connect(ctx context.Context, attempt link.Attempt) (*net.TCPConn, path, error) {
	return p.connectAmong(ctx, p.paths(), attempt)
}

func (p *peerLink) connectAmong(ctx context.Context, paths []path, attempt link.Attempt) (*net.TCPConn, path, error) {
	for _, address := range p.Addresses() {
		p.links.names.Prefetch(address)
	}
	by := paths[0]
	if len(paths) > 1 {
		current := p.currentPath()
		// An idle link is not probed, so a better address may have come back long ago.
		isStale := current != paths[0] && current != byCallback && !p.isInUse()
		if slices.Contains(paths, current) && !isStale && !attempt.ChecksPaths {
			quickly, cancel := context.WithTimeout(ctx, currentLimit)
			defer cancel()
			if socket, err := p.dial(quickly, current, attempt); err == nil {
				return socket, current, nil
			}
		}
		var err error
		if by, err = p.choose(ctx, paths, attempt); err != nil {
			return nil, noPath, err
		}
		p.setCurrentPath(by)
	}
	socket, err := p.dial(ctx, by, attempt)
	return socket, by, err
}

func (p *peerLink) dial(ctx context.Context, by path, attempt link.Attempt) (*net.TCPConn, error) {
	if by == byCallback {
		return p.awaitCallback(ctx, attempt)
	}
	ctx, cancel := context.WithTimeout(ctx, attempt.Limit())
	defer cancel()
	dialTCP := func(ctx context.Context, address string) (net.Conn, error) {
		return (&net.Dialer{}).DialContext(ctx, "tcp", address)
	}
	conn, err := resolver.Dial(ctx, &p.links.names, string(by), dialTCP, func(late net.Conn) { late.Close() })
	socket, _ := conn.(*net.TCPConn) // It is nil after an error.
	return socket, err
}

// choose goes by who answers with the peer's key, since another host may have the address of one that is behind NAT.
func (p *peerLink) choose(ctx context.Context, paths []path, attempt link.Attempt) (path, error) {
	race := syncx.Race[path]{Stagger: nextPathTime, Grace: preferredGrace}
	race.Try = func(ctx context.Context, i int) (path, error) {
		socket, err := p.dial(ctx, paths[i], attempt)
		if err != nil {
			return noPath, err
		}
		return paths[i], link.Probe(ctx, p.dialer(), socket)
	}
	by, _, failures := race.Run(ctx, len(paths))
	if failures == nil {
		return by, nil
	}
	if last := len(paths) - 1; paths[last] == byCallback && !p.needsCallback() {
		failures = failures[:last] // The operator's addresses are what should have worked.
	}
	return noPath, joinFailures(failures)
}

// finalCauses are the failures on which a session stops trying.
var finalCauses = []error{link.ErrStranger, link.ErrWrongKey, link.ErrUntrusted, syscall.ECONNREFUSED}

// A failure is an error of which only the text and the final cause are kept.
type failure struct {
	text  string
	cause error
}

func (f failure) Error() string { return f.text }
func (f failure) Unwrap() error { return f.cause }

// joinFailures has a final cause only if all paths have failed for it, since another may yet come back.
func joinFailures(failures []error) error {
	var texts []string
	for _, err := range failures {
		texts = append(texts, err.Error())
	}
	joined := failure{text: strings.Join(slices.Compact(texts), ", and ")}
	for _, cause := range finalCauses {
		if !slices.ContainsFunc(failures, func(err error) bool { return !errors.Is(err, cause) }) {
			joined.cause = cause
		}
	}
	return joined
}

// A pathConn is a connection that is moved when a better path has come back.
type pathConn struct {
	*net.TCPConn
	link *peerLink
	path path
	// isUrgent means that it carries a paused guest, which would have to wait for the new connection.
	isUrgent atomic.Bool
	// isIdle means that it is the standing connection, which does not count as a use of the link.
	isIdle atomic.Bool
}

func (p *peerLink) adopt(socket *net.TCPConn, by path) *pathConn {
	c := &pathConn{TCPConn: socket, link: p, path: by}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.conns[c] = true
	return c
}

func (c *pathConn) Close() error {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	delete(c.link.conns, c)
	if !c.isIdle.Load() {
		c.link.usedAt = time.Now()
	}
	return c.TCPConn.Close()
}

func (p *peerLink) isInUse() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.conns {
		if !c.isIdle.Load() {
			return true
		}
	}
	return time.Since(p.usedAt) < useMemory
}

// preferredTo returns the addresses that come before a path.
func (p *peerLink) preferredTo(by path) []path {
	addresses := p.addresses()
	if by == byCallback {
		return addresses
	}
	return addresses[:max(0, slices.Index(addresses, by))]
}

func (p *peerLink) keepPreferredPath() {
	var candidate path
	answers := 0
	_ = syncx.Every(p.ctx, probeEvery, nil, func() error {
		answered := noPath
		if preferred := p.preferredTo(p.currentPath()); len(preferred) > 0 && p.isInUse() {
			answered, _ = p.choose(p.ctx, preferred, link.Attempt{IsRedial: true})
		}
		if answered != candidate {
			candidate, answers = answered, 0
		}
		answers++
		if candidate != noPath && answers >= probesToReturn {
			p.setCurrentPath(candidate)
		}
		p.leaveWorsePaths()
		return nil
	})
}

// leaveWorsePaths ends the connections that a better path could replace. Their sessions redial, and lose nothing.
func (p *peerLink) leaveWorsePaths() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.conns {
		if slices.Contains(p.preferredTo(c.path), p.current) && !c.isUrgent.Load() {
			// Unlike closing, this also reaches a command's copy of the socket. If it fails, the socket is dead anyway.
			_ = errors.Join(c.CloseWrite(), c.CloseRead())
		}
	}
}
