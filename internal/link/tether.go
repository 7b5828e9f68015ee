package link

import (
	"context"
	"crypto/tls"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A tether uses the link's keys and port number, but another process serves it. Over TCP it says so
// before TLS, since a connection cannot change hands after that.

// TetherPreamble is the first byte of a tether's TCP connection. No TLS record begins with it.
const TetherPreamble = 'T'

// TetherTLS returns the configuration for the end that dials.
func (d Dialer) TetherTLS() *tls.Config { return d.tlsConfig(tetherProtocol) }

// TetherTLS returns the configuration for the end that accepts.
func (s *Server) TetherTLS() *tls.Config { return s.tlsConfig(tetherProtocol, s.Accept) }

// isTether waits for a connection's first byte, and leaves it unread.
func isTether(ctx context.Context, conn net.Conn) bool {
	withSocket, ok := conn.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := withSocket.SyscallConn()
	if err != nil || conn.SetReadDeadline(time.Now().Add(handshakeLimit)) != nil {
		return false
	}
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	var first [1]byte
	err = raw.Read(func(fd uintptr) (isDone bool) {
		_, _, err := unix.Recvfrom(int(fd), first[:], unix.MSG_PEEK)
		return err != unix.EAGAIN
	})
	if err != nil {
		conn.Close() // Its time is up, and the handshake would give it more.
	}
	return first[0] == TetherPreamble
}
