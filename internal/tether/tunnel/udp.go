package tunnel

import (
	"context"
	"crypto/tls"
	"errors"
	"time"

	"github.com/quic-go/quic-go"

	"handoff/internal/link"
)

const (
	// Every path that QUIC can use takes this. It finds out by itself how much more fits.
	leastPacket = 1200
	leastRoom   = 1100
)

// oversized fits no path, and QUIC's refusal of it says what would fit.
var oversized = make([]byte, MaxPacket)

func quicConfig() *quic.Config {
	return &quic.Config{
		EnableDatagrams: true, MaxIncomingStreams: -1, MaxIncomingUniStreams: -1,
		MaxIdleTimeout: SilenceLimit, InitialPacketSize: leastPacket,
	}
}

type udpConn struct {
	fragmenter
	reassembler
	conn  *quic.Conn
	watch pathWatch
}

func startUDP(conn *quic.Conn) *Tunnel {
	c := &udpConn{conn: conn}
	c.room = func() int { return c.maxDatagram() - probeMargin }
	c.send = conn.SendDatagram
	c.next = c.receiveDatagram
	go c.keepProbing()
	return start(UDP, link.CredentialOf(conn.ConnectionState().TLS), c)
}

func (c *udpConn) receiveDatagram() ([]byte, error) {
	datagram, err := c.conn.ReceiveDatagram(context.Background())
	if err != nil {
		return nil, err
	}
	return datagram, c.watch.see(datagram, time.Now())
}

// keepProbing returns once the connection has ended.
func (c *udpConn) keepProbing() {
	for {
		_ = c.conn.SendDatagram(probeOf(c.maxDatagram())) // The other end notices if probes stay away.
		select {
		case <-time.After(probeEvery):
		case <-c.conn.Context().Done():
			return
		}
	}
}

func (c *udpConn) maxDatagram() int {
	err := c.conn.SendDatagram(oversized)
	if refusal, isTooLarge := errors.AsType[*quic.DatagramTooLargeError](err); isTooLarge {
		return max(int(refusal.MaxDatagramPayloadSize), leastRoom)
	}
	return leastRoom
}

func (c *udpConn) close() { _ = c.conn.CloseWithError(0, "") } // The peer also notices silence.

// DialUDP opens a tunnel. The context limits only the opening.
func DialUDP(ctx context.Context, dialer link.Dialer) (*Tunnel, error) {
	conn, err := quic.DialAddr(ctx, dialer.Address, dialer.TetherTLS(), quicConfig())
	if err != nil {
		return nil, err
	}
	return startUDP(conn), nil
}

// ServeUDP passes on the tunnels that peers open to an address, until ctx ends. It asks for the server
// at each handshake, since this host's key can change.
func ServeUDP(ctx context.Context, address string, server func() *link.Server, serve func(*Tunnel)) error {
	chooseConfig := func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		return server().TetherTLS().GetConfigForClient(hello)
	}
	tlsConfig := &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: chooseConfig}
	listener, err := quic.ListenAddr(address, tlsConfig, quicConfig())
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
