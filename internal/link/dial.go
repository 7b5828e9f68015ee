package link

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"
	"time"
)

const (
	handshakeLimit = 10 * time.Second
	// A host that keeps refusing connections is up without its daemon, so the session is lost.
	refusedLimit = 20 * time.Second
	redialPause  = 200 * time.Millisecond
)

// A greeting is the first thing that each end sends on a connection.
type greeting struct {
	Session   sessionID
	Verb      uint8
	Positions [lanes]position
}

// Verbs of a greeting: the first two and the last from the dialer, the others in answer.
const (
	verbOpen = iota
	verbResume
	verbWelcome
	verbUnknownSession
	verbBusy
	verbStandBy
)

var (
	// ErrStranger means that the other end refused our key.
	ErrStranger = errors.New("it does not know this host's key")
	// ErrWrongKey means that the other end's key is not the pinned one.
	ErrWrongKey = errors.New("its key does not match the pinned fingerprint")
	// ErrUntrusted means that the other end's certificate is not accepted.
	ErrUntrusted = errors.New("its certificate is not accepted")

	errForgotten = errors.New("the peer no longer knows this handoff; its daemon was restarted or gave up")
	errBusy      = errors.New("it has too many sessions with this host")
)

// A Dialer opens sessions to one peer.
type Dialer struct {
	Identity *Identity
	Address  string
	Peer     Fingerprint
	// Patience is the timeout of each session: how long the peer may be silent.
	Patience time.Duration
	// Signed, if not nil, is shown in place of the identity, and Verify replaces the pin.
	Signed *tls.Certificate
	Verify func([]*x509.Certificate) error
	// Route, if not nil, makes the connections in place of dialling Address.
	Route Route
}

func (d Dialer) tlsConfig(protocol string) *tls.Config {
	if d.Signed != nil {
		return tlsConfig(protocol+signedSuffix, *d.Signed, func(shown Credential) error {
			if err := d.Verify(shown.Chain); err != nil {
				return fmt.Errorf("%w: %w", ErrUntrusted, err)
			}
			return nil
		})
	}
	return tlsConfig(protocol, d.Identity.certificate, func(shown Credential) error {
		if shown.Key != d.Peer {
			return fmt.Errorf("%w: it has %s", ErrWrongKey, shown.Key)
		}
		return nil
	})
}

// An opening is what a dialer sends on a new connection, before it has heard the answer.
type opening struct {
	greeting
	// request is the start of the control lane, or nil.
	request []byte
	// sentAt is when it was last sent.
	sentAt time.Time
}

// send makes one record of it. A peer that refuses the session has then read everything, so that closing its socket
// does not reset the connection before its answer has come.
func (o *opening) send(conn *tls.Conn) error {
	var b burst
	b.frames, _ = binary.Append(nil, binary.BigEndian, &o.greeting) // This cannot fail, since it has a fixed size.
	if len(o.request) > 0 {
		b.add(byte(Control), o.request)
	}
	o.sentAt = time.Now()
	_, err := conn.Write(b.frames)
	return err
}

// Dial opens a session. The context limits only the opening.
func (d Dialer) Dial(ctx context.Context) (*Session, error) {
	session, _, err := DialWithRequest(ctx, d, nil)
	return session, err
}

// DialWithRequest is Dial and a short write to the control lane. It saves a round trip, by sending those bytes with the
// greeting. Every release takes them there.
func DialWithRequest(ctx context.Context, d Dialer, request []byte) (_ *Session, sentAt time.Time, err error) {
	hello := &opening{greeting: greeting{Verb: verbOpen}, request: request}
	conn, _, err := d.connect(ctx, hello)
	if err != nil {
		return nil, sentAt, err
	}
	s := newSession(hello.Session, Credential{Key: d.Peer}, d.Patience)
	s.lanes[Control].out.write(request)
	s.lanes[Control].sent = int64(len(request))
	go func() {
		s.carry(context.Background(), conn, redialAfter)
		for conn, answer := d.reconnect(s); conn != nil; conn, answer = d.reconnect(s) {
			s.resume(context.Background(), conn, answer.Positions, redialAfter)
		}
	}()
	return s, hello.sentAt, nil
}

func (d Dialer) reconnect(s *Session) (*tls.Conn, greeting) {
	for notRefused := time.Now(); s.ctx.Err() == nil; {
		if s.Silence() >= s.timeout() {
			s.giveUp()
			break
		}
		hello := greeting{Session: s.id, Verb: verbResume, Positions: s.positions()}
		conn, answer, err := d.connect(s.ctx, &opening{greeting: hello})
		if err == nil {
			return conn, answer
		}
		if !errors.Is(err, syscall.ECONNREFUSED) {
			notRefused = time.Now()
		}
		distrusted := errors.Is(err, ErrStranger) || errors.Is(err, ErrWrongKey) || errors.Is(err, ErrUntrusted)
		if distrusted || errors.Is(err, errForgotten) || time.Since(notRefused) > refusedLimit {
			s.end(fmt.Errorf("reconnect: %w", err))
		}
		select {
		case <-time.After(redialPause):
		case <-s.ctx.Done():
		}
	}
	return nil, greeting{}
}

func (s *Session) giveUp() {
	s.end(fmt.Errorf("the link has been down for %s", s.timeout()))
}

// connect tries once more if the route has other paths, since a stranger or a proxy may have answered on this one.
func (d Dialer) connect(ctx context.Context, hello *opening) (*tls.Conn, greeting, error) {
	attempt := Attempt{IsRedial: hello.Verb == verbResume}
	for {
		socket, hasOtherPaths, err := d.dialSocket(ctx, attempt)
		if err != nil {
			return nil, greeting{}, err
		}
		// The peer may have opened a session for the last attempt, and would not open that one again.
		if hello.Verb == verbOpen {
			rand.Read(hello.Session[:])
		}
		conn, answer, err := d.handshake(ctx, socket, hello)
		hasAnswered := err == nil || errors.Is(err, errForgotten) || errors.Is(err, errBusy)
		if hasAnswered || !hasOtherPaths || attempt.ChecksPaths {
			return conn, answer, err
		}
		attempt.ChecksPaths = true
	}
}

func (d Dialer) dialSocket(ctx context.Context, attempt Attempt) (socket net.Conn, hasOtherPaths bool, err error) {
	if d.Route == nil {
		socket, err = (&net.Dialer{Timeout: attempt.Limit()}).DialContext(ctx, "tcp", d.Address)
		return socket, false, err
	}
	carrier, err := d.Route.Connect(ctx, attempt)
	if err != nil {
		return nil, false, err
	}
	return carrier, carrier.HasOtherPaths(), nil
}

// handshake closes the socket if it fails.
func (d Dialer) handshake(ctx context.Context, socket net.Conn, hello *opening) (*tls.Conn, greeting, error) {
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	conn := tls.Client(tune(socket), d.tlsConfig(sessionProtocol))
	answer, err := greet(conn, hello)
	if err != nil {
		socket.Close()
		return nil, greeting{}, err
	}
	return conn, answer, nil
}

// Probe checks that a dialer's peer is at the other end of a socket, and closes that. It asks for a session that no
// host has, to which every release answers without a complaint in its log.
func Probe(ctx context.Context, d Dialer, socket net.Conn) error {
	defer socket.Close()
	hello := &opening{greeting: greeting{Verb: verbResume}}
	rand.Read(hello.Session[:])
	if _, _, err := d.handshake(ctx, socket, hello); !errors.Is(err, errForgotten) {
		return err
	}
	return nil
}

func greet(conn *tls.Conn, hello *opening) (answer greeting, err error) {
	if err := conn.SetDeadline(time.Now().Add(handshakeLimit)); err != nil {
		return answer, err
	}
	if err := conn.Handshake(); err != nil && strings.Contains(err.Error(), "no application protocol") {
		return answer, ErrStranger
	} else if err != nil {
		return answer, err
	}
	// In TLS 1.3 a refusal of our key arrives only now, and explains a failed write.
	_ = hello.send(conn)
	err = binary.Read(conn, binary.BigEndian, &answer)
	switch {
	case err != nil && strings.Contains(err.Error(), "bad certificate"):
		return answer, ErrStranger
	case err != nil || answer.Verb == verbWelcome:
		return answer, err
	case answer.Verb == verbBusy:
		return answer, errBusy
	}
	return answer, errForgotten
}
