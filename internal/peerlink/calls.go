package peerlink

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/link"
	"handoff/internal/peers"
)

const (
	// callbackLimit lets the peer notice that its NAT has forgotten the standing connection, and dial again.
	callbackLimit = longestIdle + 8*time.Second
	// A standing connection that has not acknowledged a call for this long is dropped. The peer's next keepalive
	// is then refused, which tells it so.
	unacknowledgedLimit = 4 * time.Second
	// The peer sends the keepalives. These only clear up after one that has gone.
	heldIdle = 10 * time.Minute
)

// ErrNoDaemon means that a command cannot reach a peer without this host's daemon.
var ErrNoDaemon = errors.New("it has no address, and this host's daemon is not there to take its connection")

var errNoCallback = errors.New("it is not connected to this host")

// calls has the standing connections of peers, and the callbacks that have been asked for over them.
type calls struct {
	mu       sync.Mutex
	standing map[link.Fingerprint]*link.Standing
	// changed is closed, and replaced, when a standing connection comes or goes.
	changed chan struct{}
	// awaited has room in each channel for one socket. None is ever closed.
	awaited map[link.Token]chan *net.TCPConn
}

// standingOf returns nil for a peer that has none.
func (c *calls) standingOf(key link.Fingerprint) (_ *link.Standing, changed <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.changed == nil {
		c.changed = make(chan struct{})
	}
	return c.standing[key], c.changed
}

// announce needs the lock.
func (c *calls) announce() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// hold returns when the connection has ended. It replaces the peer's last one, so that a peer can hold only one.
func (c *calls) hold(key link.Fingerprint, standing *link.Standing) {
	if socket, isTCP := standing.Socket.(*net.TCPConn); isTCP {
		// Without these options the connection works, and only costs more.
		_ = socket.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: heldIdle})
		onSocket(socket, func(fd int) error {
			milliseconds := int(unacknowledgedLimit.Milliseconds())
			return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, milliseconds)
		})
	}
	c.mu.Lock()
	if last := c.standing[key]; last != nil {
		last.Socket.Close()
	}
	if c.standing == nil {
		c.standing = map[link.Fingerprint]*link.Standing{}
	}
	c.standing[key] = standing
	c.announce()
	c.mu.Unlock()

	_, _ = standing.AwaitCall() // The peer says nothing, so this returns at the end.

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.standing[key] == standing {
		delete(c.standing, key)
		c.announce()
	}
}

// keepOnly ends the standing connections of hosts that are no longer peers.
func (c *calls) keepOnly(known []peers.Peer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for key, standing := range c.standing {
		if !slices.ContainsFunc(known, func(peer peers.Peer) bool { return peer.Fingerprint == key }) {
			standing.Socket.Close()
		}
	}
}

func (c *calls) expect() (token link.Token, answer <-chan *net.TCPConn) {
	rand.Read(token[:])
	sockets := make(chan *net.TCPConn, 1)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.awaited == nil {
		c.awaited = map[link.Token]chan *net.TCPConn{}
	}
	c.awaited[token] = sockets
	return token, sockets
}

// forget closes a socket that has come too late.
func (c *calls) forget(token link.Token, answer <-chan *net.TCPConn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.awaited, token)
	if len(answer) > 0 {
		(<-answer).Close()
	}
}

func (c *calls) take(token link.Token, conn net.Conn) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	socket, isTCP := conn.(*net.TCPConn)
	answer := c.awaited[token]
	if !isTCP || answer == nil {
		return false
	}
	delete(c.awaited, token)
	answer <- socket
	return true
}

// awaitCallback asks again over each new standing connection, since the last one may have been dead.
func (p *peerLink) awaitCallback(ctx context.Context, attempt link.Attempt) (*net.TCPConn, error) {
	if p.links.isCommand {
		return nil, ErrNoDaemon
	}
	limit := attempt.Limit()
	isNeeded := p.needsCallback()
	if isNeeded && !attempt.IsRedial {
		limit = callbackLimit
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	token, answer := p.links.calls.expect()
	defer p.links.calls.forget(token, answer)
	var called *link.Standing
	for {
		standing, changed := p.links.calls.standingOf(p.Fingerprint)
		if standing == nil && !isNeeded {
			return nil, errNoCallback
		}
		if standing != nil && standing != called && standing.Call(token) != nil {
			standing.Socket.Close()
		}
		called = standing
		select {
		case socket := <-answer:
			return socket, nil
		case <-changed:
		case <-ctx.Done():
			return nil, errNoCallback
		}
	}
}
