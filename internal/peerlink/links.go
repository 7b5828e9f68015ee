// Package peerlink owns the link to each peer: it knows which path leads there, who dials, and whose data goes first.
// The daemon has one Links, and commands get their connections from it.
//
//	links.go     all links of a host, and what a session gets from them
//	paths.go     choosing among a peer's addresses, and going back to a preferred one
//	calls.go     reaching a peer that cannot be dialled; standing.go is that peer's side
//	shares.go    dividing a link among its connections, by priority and within the configured bandwidth
//	window.go    keeping the router's queue short
//	service.go   the daemon's socket for commands; client.go is a command's side
package peerlink

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/internal/peers"
	"handoff/internal/resolver"
	"handoff/internal/syncx"
)

// Links is this host's links to all peers. It implements config.Links and link.Callbacks.
type Links struct {
	ctx context.Context
	// isCommand means that nothing listens for callbacks.
	isCommand bool
	// server serves the callbacks that this host makes. It may be read once hasServer is set.
	server    *link.Server
	hasServer *syncx.Latch
	names     resolver.Cache
	shares    shares
	calls     calls
	running   sync.WaitGroup

	mu       sync.Mutex
	settings *config.Config
	byName   map[string]*peerLink
}

// New returns links that last until ctx ends. Configure must be called before they are used.
func New(ctx context.Context) *Links {
	return &Links{ctx: ctx, hasServer: syncx.NewLatch(), byName: map[string]*peerLink{}}
}

// StandBy lets peers ask for callbacks, which the server serves. It returns once the links' work has ended.
func (l *Links) StandBy(server *link.Server) {
	l.server = server
	l.hasServer.Set()
	<-l.ctx.Done()
	l.current() // Once the lock has been free, no link can still be starting its work.
	l.running.Wait()
}

// Configure takes up new settings. Their bandwidth applies to what is being sent.
func (l *Links) Configure(settings *config.Config) {
	l.shares.configure(settings)
	l.calls.keepOnly(settings.Peers)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.settings = settings
	for name, p := range l.byName {
		now, isKnown := settings.PeerNamed(name)
		if !isKnown || now.Address != p.Address || now.Fingerprint != p.Fingerprint {
			p.stop()
			delete(l.byName, name)
		}
	}
	if l.isCommand {
		return
	}
	for _, peer := range settings.Peers {
		l.linkTo(peer).wakeStanding.Raise()
	}
}

func (l *Links) current() *config.Config {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.settings
}

// linkTo needs the lock.
func (l *Links) linkTo(peer peers.Peer) *peerLink {
	p := l.byName[peer.Name]
	if p == nil {
		p = l.startLink(peer)
		l.byName[peer.Name] = p
	}
	return p
}

// find goes by the latest settings, so that a session follows a change of its peer's address.
func (l *Links) find(name string) (*peerLink, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	peer, isKnown := l.settings.PeerNamed(name)
	if !isKnown {
		return nil, fmt.Errorf("%s is no longer a peer of this host", name)
	}
	return l.linkTo(peer), nil
}

// RouteTo implements config.Links.
func (l *Links) RouteTo(peer peers.Peer) link.Route { return route{l, peer.Name} }

type route struct {
	links *Links
	peer  string
}

func (r route) Connect(ctx context.Context, attempt link.Attempt) (link.Carrier, error) {
	c, err := r.links.connect(ctx, r.peer, attempt)
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (l *Links) connect(ctx context.Context, name string, attempt link.Attempt) (*carrier, error) {
	p, err := l.find(name)
	if err != nil {
		return nil, err
	}
	p.wakeStanding.Raise()
	socket, by, err := p.connect(ctx, attempt)
	if err != nil {
		return nil, err
	}
	c := &carrier{pathConn: p.adopt(socket, by), hasOtherPaths: len(p.paths()) > 1}
	c.share = l.shares.join(name, by, kernelSocket{socket})
	return c, nil
}

// A carrier implements link.Carrier.
type carrier struct {
	*pathConn
	share         *share
	hasOtherPaths bool
}

func (c *carrier) Ask(demand link.Demand) link.Grant {
	c.isUrgent.Store(demand.Priority == link.PausedGuest)
	return c.share.ask(demand, time.Now())
}

func (c *carrier) HasOtherPaths() bool { return c.hasOtherPaths }

func (c *carrier) Close() error {
	c.share.leave()
	return c.pathConn.Close()
}

// Hold implements link.Callbacks.
func (l *Links) Hold(key link.Fingerprint, standing *link.Standing) {
	hasKey := func(peer peers.Peer) bool { return peer.Fingerprint == key }
	if !slices.ContainsFunc(l.current().Peers, hasKey) {
		return // It was removed during its handshake.
	}
	l.calls.hold(key, standing)
	// That may have been a peer's only way to reach this host, so the opposite way is tried at once.
	for _, peer := range l.current().Peers {
		if p, err := l.find(peer.Name); err == nil && hasKey(peer) {
			p.wakeStanding.Raise()
		}
	}
}

// Take implements link.Callbacks.
func (l *Links) Take(token link.Token, socket net.Conn) bool { return l.calls.take(token, socket) }

// Status describes the links to the paired peers.
func (l *Links) Status() (all []control.Link) {
	for _, peer := range l.current().Peers {
		p, err := l.find(peer.Name)
		if err != nil {
			continue // It has just been removed.
		}
		status := control.Link{Peer: peer.Name, Bandwidth: 8 * float64(l.shares.limitOf(peer.Name, time.Now()))}
		if by := p.currentPath(); by != byCallback {
			status.DialsAt = string(by)
		}
		if standing, _ := l.calls.standingOf(peer.Fingerprint); standing != nil {
			status.DialsFrom, _, _ = net.SplitHostPort(standing.Socket.RemoteAddr().String())
		}
		all = append(all, status)
	}
	return all
}
