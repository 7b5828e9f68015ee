package peerlink

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/config"
	"handoff/internal/link"
	"handoff/internal/peers"
)

const (
	// connectLimit is over the longest that the daemon tries.
	connectLimit = 2 * callbackLimit
	grantLimit   = 2 * time.Second
	lookEvery    = time.Second
)

// A Client gets a command its connections from the daemon. Without a daemon the command dials for itself, and keeps
// to the configured bandwidth alone. It implements config.Links.
type Client struct {
	socket string
	own    *Links
}

// NewClient returns the client of the daemon at a socket. It lasts until ctx ends.
func NewClient(ctx context.Context, socket string, settings *config.Config) *Client {
	c := &Client{socket: socket, own: New(ctx)}
	c.own.isCommand = true
	c.own.Configure(settings)
	return c
}

// RouteTo implements config.Links.
func (c *Client) RouteTo(peer peers.Peer) link.Route { return clientRoute{c, peer} }

type clientRoute struct {
	*Client
	peer peers.Peer
}

var errDaemonUnable = errors.New("the daemon cannot make the connection")

func (r clientRoute) Connect(ctx context.Context, attempt link.Attempt) (link.Carrier, error) {
	c, err := r.askDaemon(ctx, attempt)
	switch {
	case err == nil:
		return c, nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case errors.Is(err, errDaemonUnable):
		return r.own.RouteTo(r.peer).Connect(ctx, attempt)
	}
	return nil, err
}

func (r clientRoute) askDaemon(ctx context.Context, attempt link.Attempt) (*lentCarrier, error) {
	daemon, err := net.DialUnix(Network, nil, &net.UnixAddr{Name: r.socket})
	if err != nil {
		return nil, errDaemonUnable
	}
	defer context.AfterFunc(ctx, func() { daemon.Close() })()
	answer, socket, err := exchange(daemon, request{Peer: r.peer.Name, Address: r.peer.Address, Attempt: attempt})
	if socket != nil {
		c := &lentCarrier{TCPConn: socket, daemon: daemon, daemonSocket: r.socket, hasOtherPaths: answer.HasOtherPaths}
		c.ownShare = r.own.shares.join(r.peer.Name, noPath, kernelSocket{socket})
		return c, nil
	}
	daemon.Close()
	if err != nil || answer.Failure == "" {
		return nil, errDaemonUnable
	}
	failed := failure{text: answer.Failure}
	if answer.Cause > 0 && answer.Cause <= len(finalCauses) {
		failed.cause = finalCauses[answer.Cause-1]
	}
	return nil, failed
}

// exchange returns a nil socket unless the daemon has made one.
func exchange(daemon *net.UnixConn, asked request) (answer reply, socket *net.TCPConn, err error) {
	const descriptorSize = 4
	if err := daemon.SetDeadline(time.Now().Add(connectLimit)); err != nil {
		return answer, nil, err
	}
	if err := json.NewEncoder(daemon).Encode(asked); err != nil {
		return answer, nil, err
	}
	message, rights := make([]byte, maxMessage), make([]byte, unix.CmsgSpace(descriptorSize))
	size, rightsSize, _, _, err := daemon.ReadMsgUnix(message, rights)
	if err != nil {
		return answer, nil, err
	}
	err = json.Unmarshal(message[:size], &answer)
	return answer, link.SocketIn(rights[:rightsSize]), err
}

// A lentCarrier is a connection that the daemon has made. It implements link.Carrier.
type lentCarrier struct {
	*net.TCPConn
	daemon        *net.UnixConn
	hasOtherPaths bool
	// ownShare takes over if the daemon goes. lookedAt is when daemonSocket was last tried since then.
	ownShare     *share
	daemonSocket string
	lookedAt     time.Time
}

func (c *lentCarrier) Ask(demand link.Demand) (grant link.Grant) {
	err := c.daemon.SetDeadline(time.Now().Add(grantLimit))
	if err == nil {
		err = binary.Write(c.daemon, binary.BigEndian, demand)
	}
	if err == nil {
		err = binary.Read(c.daemon, binary.BigEndian, &grant)
	}
	if err != nil {
		c.daemon.Close()
		c.returnToDaemon()
		return c.ownShare.ask(demand, time.Now())
	}
	return grant
}

// returnToDaemon has the session redial once a daemon is back, so that it again yields to handoffs.
func (c *lentCarrier) returnToDaemon() {
	if time.Since(c.lookedAt) < lookEvery {
		return
	}
	c.lookedAt = time.Now()
	if daemon, err := net.Dial(Network, c.daemonSocket); err == nil {
		daemon.Close()
		c.TCPConn.Close()
	}
}

func (c *lentCarrier) HasOtherPaths() bool { return c.hasOtherPaths }

func (c *lentCarrier) Close() error {
	c.ownShare.leave()
	c.daemon.Close()
	return c.TCPConn.Close()
}
