package link

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxUnauthenticated = 64
	maxSessionsPerPeer = 64
)

// A Server accepts sessions from known peers.
type Server struct {
	Identity *Identity
	// Signed returns this host's certificate from a CA, or nil.
	Signed func() *tls.Certificate
	// Accept says why a credential is not a peer's, if it is not.
	Accept func(Credential) error
	// Patience returns the timeout for a new session: how long the peer may be silent.
	Patience func() time.Duration
	// Handle serves a session, which is closed when it returns.
	Handle func(*Session)
	// Refused hears of each connection that failed to authenticate.
	Refused func(net.Addr, error)
	// Tether, if not nil, passes on a tether's connection, of which nothing has been read.
	Tether func(net.Conn)
	// Callbacks, if not nil, lets this host reach the peers that it cannot dial.
	Callbacks Callbacks

	mu              sync.Mutex
	unauthenticated []net.Conn // oldest first
	sessions        map[sessionID]*servedSession
}

type servedSession struct {
	*Session
	greeted chan greetedConn // never closed
}

// A greetedConn is a connection whose greeting has been read.
type greetedConn struct {
	conn      *tls.Conn
	positions [lanes]position
}

// Serve accepts connections until ctx ends, then ends its sessions and waits for
// their handlers.
func (s *Server) Serve(ctx context.Context, listener net.Listener) {
	var running sync.WaitGroup
	defer running.Wait()
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	for ctx.Err() == nil {
		socket, err := listener.Accept()
		if err != nil {
			time.Sleep(10 * time.Millisecond) // The process is out of descriptors, or the listener is closing.
			continue
		}
		s.addUnauthenticated(socket)
		running.Go(func() { s.admit(ctx, socket) })
	}
}

// Evict ends the sessions of keys that are no longer known.
func (s *Server) Evict() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range s.sessions {
		if s.Accept(h.peer) != nil {
			h.end(errors.New("the peer was removed"))
		}
	}
}

// addUnauthenticated drops the oldest connection rather than the newest, so that idle
// ones cannot lock a peer out.
func (s *Server) addUnauthenticated(socket net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.unauthenticated) == maxUnauthenticated {
		s.unauthenticated[0].Close()
		s.unauthenticated = s.unauthenticated[1:]
	}
	s.unauthenticated = append(s.unauthenticated, socket)
}

func (s *Server) removeUnauthenticated(socket net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unauthenticated = slices.DeleteFunc(s.unauthenticated, func(c net.Conn) bool { return c == socket })
}

func (s *Server) tlsConfig(protocol string, accept func(Credential) error) *tls.Config {
	chooseConfig := func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if signed := s.Signed(); signed != nil && slices.Contains(hello.SupportedProtos, protocol+signedSuffix) {
			return tlsConfig(protocol+signedSuffix, *signed, accept), nil
		}
		return tlsConfig(protocol, s.Identity.certificate, accept), nil
	}
	return &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: chooseConfig}
}

func (s *Server) admit(ctx context.Context, socket net.Conn) {
	switch first := peekFirstByte(ctx, socket); {
	case first == TetherPreamble && s.Tether != nil:
		s.Tether(socket)
		s.removeUnauthenticated(socket)
		socket.Close()
	case first == callbackPreamble && s.Callbacks != nil:
		s.takeCallback(ctx, socket)
	default:
		s.serveTLS(ctx, socket)
	}
}

// peekFirstByte waits for a connection's first byte, and leaves it unread. It returns 0 if none comes.
func peekFirstByte(ctx context.Context, conn net.Conn) byte {
	withSocket, ok := conn.(syscall.Conn)
	if !ok {
		return 0
	}
	raw, err := withSocket.SyscallConn()
	if err != nil || conn.SetReadDeadline(time.Now().Add(handshakeLimit)) != nil {
		return 0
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
	return first[0]
}

func (s *Server) serveTLS(ctx context.Context, socket net.Conn) {
	conn, peer, hello, err := s.authenticate(ctx, socket)
	if err != nil {
		s.Refused(socket.RemoteAddr(), err)
		socket.Close()
		return
	}
	if hello.Verb == verbStandBy && s.Callbacks != nil && peer.Chain == nil {
		s.holdStanding(ctx, conn, peer.Key)
		return
	}
	h, verb := s.find(peer, hello)
	if verb != verbWelcome {
		// The peer is refused whether or not it hears why.
		_ = binary.Write(conn, binary.BigEndian, &greeting{Verb: verb})
		conn.Close()
		return
	}
	if hello.Verb == verbOpen {
		s.run(ctx, h, greetedConn{conn, hello.Positions})
		return
	}
	select {
	case h.greeted <- greetedConn{conn, hello.Positions}:
	case <-h.ctx.Done():
		socket.Close()
	}
}

func (s *Server) authenticate(
	ctx context.Context, socket net.Conn,
) (conn *tls.Conn, peer Credential, hello greeting, err error) {
	defer s.removeUnauthenticated(socket)
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	accept := func(shown Credential) error {
		peer = shown
		return s.Accept(shown)
	}
	conn = tls.Server(tune(socket), s.tlsConfig(sessionProtocol, accept))
	if err = conn.SetDeadline(time.Now().Add(handshakeLimit)); err == nil {
		err = binary.Read(conn, binary.BigEndian, &hello)
	}
	if err != nil && peer.Key != (Fingerprint{}) {
		// Closing with its greeting unread would reset the connection, and a
		// peer that was never added would not learn why.
		_, _ = io.CopyN(io.Discard, socket, 4096)
	}
	return conn, peer, hello, err
}

func (s *Server) find(peer Credential, hello greeting) (*servedSession, uint8) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.sessions[hello.Session]
	switch {
	case s.Accept(peer) != nil: // The peer was removed during its handshake.
		return nil, verbUnknownSession
	case hello.Verb == verbResume && h != nil && h.peer.Key == peer.Key && h.ctx.Err() == nil:
		return h, verbWelcome
	case hello.Verb != verbOpen || h != nil:
		return nil, verbUnknownSession
	}
	if s.countSessions(peer.Key) >= maxSessionsPerPeer {
		return nil, verbBusy
	}
	if s.sessions == nil {
		s.sessions = map[sessionID]*servedSession{}
	}
	h = &servedSession{newSession(hello.Session, peer, s.Patience()), make(chan greetedConn)}
	s.sessions[h.id] = h
	return h, verbWelcome
}

// countSessions needs the server's lock.
func (s *Server) countSessions(peer Fingerprint) (count int) {
	for _, session := range s.sessions {
		if session.peer.Key == peer {
			count++
		}
	}
	return count
}

// run serves a session to its end. Each new connection displaces the one before.
func (s *Server) run(ctx context.Context, h *servedSession, next greetedConn) {
	defer context.AfterFunc(ctx, h.Close)()
	var handler sync.WaitGroup
	handler.Go(func() {
		defer h.Close()
		s.Handle(h.Session)
	})
	for next.conn != nil {
		current, carried := next, make(chan struct{})
		stop, displace := context.WithCancel(context.Background())
		go func() {
			defer close(carried)
			// A failure of this write can be ignored, since the next use of the connection fails too.
			_ = binary.Write(current.conn, binary.BigEndian, &greeting{Verb: verbWelcome, Positions: h.positions()})
			h.resume(stop, current.conn, current.positions, hangUpAfter)
		}()
		next = h.awaitConnection()
		if next.conn != nil {
			displace()
		}
		<-carried
		displace()
	}
	handler.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sessions, h.id)
}

func (h *servedSession) awaitConnection() greetedConn {
	for h.Silence() < h.timeout() {
		select {
		case next := <-h.greeted:
			return next
		case <-h.ctx.Done():
			return greetedConn{}
		case <-time.After(h.timeout() - h.Silence()):
		}
	}
	h.giveUp()
	return greetedConn{}
}
