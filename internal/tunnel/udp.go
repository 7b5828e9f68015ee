package tunnel

import (
	"context"
	"errors"

	"github.com/quic-go/quic-go"

	"handoff/migrate/link"
)

const (
	// Every path that QUIC can use takes this. It finds out by itself how much more fits.
	leastPacket = 1200
	leastRoom   = 1100
)

// No path takes this, and the refusal says what would fit.
var oversized = make([]byte, MaxPacket)

func quicConfig() *quic.Config {
	return &quic.Config{
		EnableDatagrams: true, MaxIncomingStreams: -1, MaxIncomingUniStreams: -1,
		MaxIdleTimeout: SilenceLimit, InitialPacketSize: leastPacket,
	}
}

type udpCarrier struct {
	cutter
	joiner
	conn *quic.Conn
}

func startUDP(conn *quic.Conn) *Tunnel {
	c := &udpCarrier{conn: conn}
	c.room, c.send = c.askRoom, conn.SendDatagram
	c.next = func() ([]byte, error) { return conn.ReceiveDatagram(context.Background()) }
	return start(UDP, link.CredentialOf(conn.ConnectionState().TLS), c)
}

func (c *udpCarrier) askRoom() int {
	if refusal, isTooLarge := errors.AsType[*quic.DatagramTooLargeError](c.conn.SendDatagram(oversized)); isTooLarge {
		return max(int(refusal.MaxDatagramPayloadSize), leastRoom)
	}
	return leastRoom
}

func (c *udpCarrier) close() { _ = c.conn.CloseWithError(0, "") } // The peer also notices silence.

// DialUDP opens a tunnel. The context limits only the opening.
func DialUDP(ctx context.Context, dialer link.Dialer) (*Tunnel, error) {
	conn, err := quic.DialAddr(ctx, dialer.Address, dialer.TetherTLS(), quicConfig())
	if err != nil {
		return nil, err
	}
	return startUDP(conn), nil
}

// ServeUDP passes on the tunnels that peers open to an address, until ctx ends.
func ServeUDP(ctx context.Context, address string, server *link.Server, serve func(*Tunnel)) error {
	listener, err := quic.ListenAddr(address, server.TetherTLS(), quicConfig())
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept(ctx)
			if err != nil {
				return
			}
			serve(startUDP(conn))
		}
	}()
	return nil
}
