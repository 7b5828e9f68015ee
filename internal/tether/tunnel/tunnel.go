// Package tunnel carries packets between two hosts, under their keys. A packet may be lost, as on
// any network. It goes in QUIC's datagrams, or over TCP where UDP is blocked.
package tunnel

import (
	"context"
	"net"
	"time"

	"handoff/internal/link"
)

const (
	// MaxPacket holds a frame of any interface, jumbo frames too.
	MaxPacket = 1<<16 - 1
	// SilenceLimit ends a tunnel, so each end must send more often than this.
	SilenceLimit = 5 * time.Second

	queueLength = 1024
	// A packet that has waited this long is dropped, which tells the guest's TCP to slow down.
	queueLimit = 100 * time.Millisecond
)

// A Transport is what a tunnel runs on.
type Transport string

// The transports.
const (
	UDP Transport = "udp"
	TCP Transport = "tcp"
)

// A transportConn is a connection of one transport. One goroutine calls put and flush, and one calls receive.
type transportConn interface {
	put(packet []byte) error
	flush() error
	receive() ([]byte, error)
	close()
}

type queued struct {
	packet []byte
	since  time.Time
}

// A Tunnel is one connection to a peer.
type Tunnel struct {
	Transport Transport
	Peer      link.Credential

	conn transportConn
	ctx  context.Context
	end  context.CancelCauseFunc
	// Neither is ever closed.
	queue, urgent chan queued
}

func start(transport Transport, peer link.Credential, c transportConn) *Tunnel {
	t := &Tunnel{
		Transport: transport, Peer: peer, conn: c,
		queue: make(chan queued, queueLength), urgent: make(chan queued, 1),
	}
	t.ctx, t.end = context.WithCancelCause(context.Background())
	context.AfterFunc(t.ctx, c.close)
	go func() { t.end(t.write()) }()
	return t
}

// Send takes over the packet, and never waits.
func (t *Tunnel) Send(packet []byte) { offer(t.queue, packet) }

// SendFirst is Send for a rare packet that must not wait behind the others.
func (t *Tunnel) SendFirst(packet []byte) { offer(t.urgent, packet) }

func offer(queue chan<- queued, packet []byte) {
	if len(packet) > MaxPacket {
		return
	}
	select {
	case queue <- queued{packet, time.Now()}:
	default:
	}
}

// write packs together whatever is waiting, and never waits for more.
func (t *Tunnel) write() error {
	for {
		var next queued
		select {
		case next = <-t.urgent:
		case next = <-t.queue:
			if time.Since(next.since) > queueLimit {
				next.packet = nil
			}
		case <-t.ctx.Done():
			return nil
		}
		if len(next.packet) > 0 {
			if err := t.conn.put(next.packet); err != nil {
				return err
			}
		}
		if len(t.queue) > 0 {
			continue
		}
		if err := t.conn.flush(); err != nil {
			return err
		}
	}
}

// Receive returns a packet that is not empty, and is good until the next call. An error ends the tunnel.
func (t *Tunnel) Receive() ([]byte, error) {
	for {
		packet, err := t.conn.receive()
		if err != nil {
			t.end(err)
			return nil, context.Cause(t.ctx)
		}
		if len(packet) > 0 {
			return packet, nil
		}
	}
}

// Context ends with the tunnel.
func (t *Tunnel) Context() context.Context { return t.ctx }

// Close can be repeated.
func (t *Tunnel) Close() { t.end(net.ErrClosed) }
