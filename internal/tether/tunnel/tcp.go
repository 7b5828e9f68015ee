package tunnel

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/link"
)

const (
	// A packet cannot be dropped for its age once the kernel has it.
	unsentInKernel = 16 << 10
	// A path may drop larger segments in silence. This fits IPv6's least MTU, and binds both ends.
	maxSegment = 1220
)

// A tcpConn sends each packet after its length, in 16 big-endian bits.
type tcpConn struct {
	conn   *tls.Conn
	in     *bufio.Reader
	out    *bufio.Writer
	packet [MaxPacket]byte
}

func startTCP(ctx context.Context, socket *net.TCPConn, conn *tls.Conn) (*Tunnel, error) {
	if err := conn.HandshakeContext(ctx); err != nil {
		socket.Close()
		return nil, err
	}
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			// The tunnel works without either option. This one shortens a queue.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentInKernel)
			// Unlike cubic, this does not take every lost packet for a full line.
			_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr")
		})
	}
	c := &tcpConn{conn: conn, in: bufio.NewReader(conn), out: bufio.NewWriterSize(conn, unsentInKernel)}
	return start(TCP, link.CredentialOf(conn.ConnectionState()), c), nil
}

func (c *tcpConn) put(packet []byte) error {
	if err := binary.Write(c.out, binary.BigEndian, uint16(len(packet))); err != nil {
		return err
	}
	_, err := c.out.Write(packet)
	return err
}

func (c *tcpConn) flush() error { return c.out.Flush() }

func (c *tcpConn) receive() ([]byte, error) {
	if err := c.conn.SetReadDeadline(time.Now().Add(SilenceLimit)); err != nil {
		return nil, err
	}
	var size uint16
	if err := binary.Read(c.in, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	_, err := io.ReadFull(c.in, c.packet[:size])
	return c.packet[:size], err
}

// close bypasses TLS, whose close_notify could block while the link is down.
func (c *tcpConn) close() { c.conn.NetConn().Close() }

func limitSegments(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG, maxSegment) // Most paths work without it.
	})
}

// DialTCP opens a tunnel. The context limits only the opening.
func DialTCP(ctx context.Context, dialer link.Dialer) (*Tunnel, error) {
	socket, err := (&net.Dialer{Control: limitSegments}).DialContext(ctx, "tcp", dialer.Address)
	if err != nil {
		return nil, err
	}
	if _, err := socket.Write([]byte{link.TetherPreamble}); err != nil {
		socket.Close()
		return nil, err
	}
	return startTCP(ctx, socket.(*net.TCPConn), tls.Client(socket, dialer.TetherTLS()))
}

// AcceptTCP takes over a connection whose preamble has come, and is unread.
func AcceptTCP(ctx context.Context, socket *net.TCPConn, server *link.Server) (*Tunnel, error) {
	if _, err := socket.Read(make([]byte, 1)); err != nil {
		socket.Close()
		return nil, err
	}
	return startTCP(ctx, socket, tls.Server(socket, server.TetherTLS()))
}
