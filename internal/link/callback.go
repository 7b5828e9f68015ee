package link

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"time"
)

// A host that cannot be dialled is reached by a callback:
//
//  1. It keeps a standing connection to its peer, which begins as a session's does and is then silent.
//  2. The peer sends a token over that.
//  3. The host dials the peer, and sends callbackPreamble and the token.
//  4. The peer uses that socket as if it had dialled it. So it is the TLS client, and checks the host's key.

// callbackPreamble is the first byte of a callback. No TLS record begins with it.
const callbackPreamble = 'C'

// ErrCannotCall means that the peer's release asks for no callbacks, and so takes no standing connection.
var ErrCannotCall = errors.New("its release of Handoff takes no standing connection")

// A Token says which request a callback answers.
type Token [16]byte

// Callbacks is what a Server gives standing connections and callbacks to.
type Callbacks interface {
	// Hold returns once it is done with a peer's standing connection.
	Hold(Fingerprint, *Standing)
	// Take reports whether the token is awaited. If so, it owns the socket.
	Take(Token, net.Conn) bool
}

// A Standing is either end of a standing connection.
type Standing struct {
	// Socket is for its addresses and options, and for closing it.
	Socket net.Conn
	conn   *tls.Conn
}

// StandBy makes a standing connection of a socket that leads to a dialer's peer. It closes the socket if it fails.
func StandBy(ctx context.Context, d Dialer, socket net.Conn) (*Standing, error) {
	conn, _, err := d.handshake(ctx, socket, &opening{greeting: greeting{Verb: verbStandBy}})
	if errors.Is(err, errForgotten) {
		return nil, ErrCannotCall
	} else if err != nil {
		return nil, err
	}
	return &Standing{socket, conn}, conn.SetDeadline(time.Time{})
}

// Call asks the host that stands by for a callback.
func (s *Standing) Call(token Token) error {
	if err := s.conn.SetWriteDeadline(time.Now().Add(time.Second)); err != nil {
		return err
	}
	_, err := s.conn.Write(token[:])
	return err
}

// AwaitCall fails once the connection has ended.
func (s *Standing) AwaitCall() (token Token, err error) {
	_, err = io.ReadFull(s.conn, token[:])
	return token, err
}

func (s *Server) holdStanding(ctx context.Context, conn *tls.Conn, peer Fingerprint) {
	tuned, _ := conn.NetConn().(*socket) // authenticate has made it with tune.
	defer tuned.Close()
	defer context.AfterFunc(ctx, func() { tuned.Close() })()
	err := binary.Write(conn, binary.BigEndian, &greeting{Verb: verbWelcome})
	if err == nil && conn.SetDeadline(time.Time{}) == nil {
		s.Callbacks.Hold(peer, &Standing{tuned.Conn, conn})
	}
}

// CallBack answers a call on a socket that has just been dialled, and has the server serve that socket as if it had
// accepted it. It returns once the server needs no goroutine for it.
func CallBack(ctx context.Context, s *Server, socket net.Conn, token Token) {
	if _, err := socket.Write(append([]byte{callbackPreamble}, token[:]...)); err != nil {
		socket.Close()
		return
	}
	s.addUnauthenticated(socket)
	s.serveTLS(ctx, socket)
}

// takeCallback relies on the deadline that peekFirstByte has set.
func (s *Server) takeCallback(ctx context.Context, socket net.Conn) {
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	var opening struct {
		Preamble byte
		Token    Token
	}
	err := binary.Read(socket, binary.BigEndian, &opening)
	stop()
	s.removeUnauthenticated(socket)
	if err != nil || !s.Callbacks.Take(opening.Token, socket) {
		socket.Close()
	}
}

// ServesPeer reports whether a peer has a session with a server.
func ServesPeer(s *Server, peer Fingerprint) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.countSessions(peer) > 0
}
