package link

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newIdentity(t testing.TB) *Identity {
	t.Helper()
	key, err := GenerateKey()
	must(t, err)
	identity, err := ParseIdentity(key)
	must(t, err)
	return identity
}

// A fragile listener breaks each connection after it has read lifetime bytes.
type fragile struct {
	net.Listener
	lifetime int64
	accepted atomic.Int32
}

type fragileConn struct {
	net.Conn
	left int64
}

func (f *fragile) Accept() (net.Conn, error) {
	conn, err := f.Listener.Accept()
	if err != nil || f.lifetime == 0 {
		return conn, err
	}
	f.accepted.Add(1)
	return &fragileConn{conn, f.lifetime}, nil
}

func (c *fragileConn) Read(p []byte) (int, error) {
	if c.left <= 0 {
		c.Close()
	}
	n, err := c.Conn.Read(p)
	c.left -= int64(n)
	return n, err
}

type pair struct {
	server   *Server
	dialer   Dialer
	listener *fragile
	removed  atomic.Bool
	handled  atomic.Int32
	stop     func()
}

// newPair starts a server that echoes the control lane, and the bulk lane if asked.
func newPair(t testing.TB, lifetime int64, echoBulk bool) *pair {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	client, host := newIdentity(t), newIdentity(t)
	p := &pair{listener: &fragile{Listener: listener, lifetime: lifetime}}
	address := listener.Addr().String()
	p.dialer = Dialer{Identity: client, Address: address, Peer: host.Fingerprint(), Patience: time.Minute}
	p.server = &Server{
		Identity: host,
		Signed:   func() *tls.Certificate { return nil },
		Accept: func(shown Credential) error {
			if shown.Key != client.Fingerprint() || p.removed.Load() {
				return ErrStranger
			}
			return nil
		},
		Patience: func() time.Duration { return time.Minute },
		Refused:  func(net.Addr, error) {},
		Handle: func(s *Session) {
			p.handled.Add(1)
			if echoBulk {
				go func() { _, _ = io.Copy(s.Lane(Bulk), s.Lane(Bulk)) }()
			}
			_, _ = io.Copy(s.Lane(Control), s.Lane(Control))
		},
	}
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { p.server.Serve(ctx, p.listener) })
	p.stop = func() {
		cancel()
		serving.Wait()
	}
	t.Cleanup(p.stop)
	return p
}

func (p *pair) dial(t testing.TB) *Session {
	t.Helper()
	s, err := p.dialer.Dial(t.Context())
	must(t, err)
	t.Cleanup(s.Close)
	return s
}

func mustEcho(t *testing.T, lane io.ReadWriter, size int) {
	t.Helper()
	sent, got := make([]byte, size), make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() { _, _ = lane.Write(sent) }()
	_, err := io.ReadFull(lane, got)
	must(t, err)
	if !bytes.Equal(got, sent) {
		t.Error("the echo differs")
	}
}

func TestSessionOutlivesItsConnections(t *testing.T) {
	p := newPair(t, 1<<20, true)
	mustEcho(t, p.dial(t).Lane(Bulk), 10<<20)
	if p.listener.accepted.Load() < 8 || p.handled.Load() != 1 {
		t.Errorf("%d connections made %d sessions, want about 10 and 1", p.listener.accepted.Load(), p.handled.Load())
	}
}

func TestARequestWithTheGreetingComesOnce(t *testing.T) {
	// A handshake takes about 3 kB, so the second kind of connection breaks several times.
	for _, lifetime := range []int64{0, 32 << 10} {
		p := newPair(t, lifetime, false)
		const request = "hello"
		s, _, err := DialWithRequest(t.Context(), p.dialer, []byte(request))
		must(t, err)
		t.Cleanup(s.Close)
		echo := make([]byte, len(request))
		_, err = io.ReadFull(s.Lane(Control), echo)
		if err != nil || string(echo) != request {
			t.Fatalf("got %q, %v", echo, err)
		}
		mustEcho(t, s.Lane(Control), 200<<10)
	}
}

// A deafRoute has other paths. On its first connection, nothing is heard once the peer has opened the session.
type deafRoute struct{ *pair }

type deafCarrier struct {
	net.Conn
	isDeaf func() bool
}

func (r deafRoute) Connect(_ context.Context, attempt Attempt) (Carrier, error) {
	conn, err := net.Dial("tcp", r.dialer.Address)
	isDeaf := func() bool {
		r.server.mu.Lock()
		defer r.server.mu.Unlock()
		return !attempt.ChecksPaths && len(r.server.sessions) > 0
	}
	return deafCarrier{conn, isDeaf}, err
}

func (c deafCarrier) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.isDeaf() {
		return 0, io.ErrUnexpectedEOF
	}
	return n, err
}

func (deafCarrier) Ask(demand Demand) Grant { return Grant{Bytes: demand.Bytes} }
func (deafCarrier) HasOtherPaths() bool     { return true }

func TestSessionOpensAlthoughTheFirstWelcomeIsLost(t *testing.T) {
	p := newPair(t, 0, false)
	p.dialer.Route = deafRoute{p}
	mustEcho(t, p.dial(t).Lane(Control), 100)
}

func TestARefusalIsHeardDespiteARequest(t *testing.T) {
	p := newPair(t, 0, false)
	stranger := p.dialer
	stranger.Identity = newIdentity(t)
	if _, _, err := DialWithRequest(t.Context(), stranger, make([]byte, 500)); !errors.Is(err, ErrStranger) {
		t.Errorf("a stranger got %v", err)
	}
	for range maxSessionsPerPeer {
		p.dial(t)
	}
	if _, _, err := DialWithRequest(t.Context(), p.dialer, make([]byte, 500)); !errors.Is(err, errBusy) {
		t.Errorf("one session too many got %v", err)
	}
}

func TestPayloadInKnowsWhatTLSAdds(t *testing.T) {
	p := newPair(t, 0, false)
	raw, err := net.Dial("tcp", p.dialer.Address)
	must(t, err)
	conn, _, err := p.dialer.handshake(t.Context(), raw, &opening{greeting: greeting{Verb: verbOpen}})
	must(t, err)
	defer conn.Close()
	socket, _ := conn.NetConn().(*socket)
	for _, room := range []int{1448, 11 * 1448, 12 * 1448, 100 * 1448} {
		var b burst
		for payload := range slices.Chunk(make([]byte, PayloadIn(int64(room))), maxPayload) {
			b.add(byte(Bulk), payload)
		}
		must(t, socket.gather(func() error {
			_, err := conn.Write(b.frames)
			if len(socket.gathered) != room {
				t.Errorf("the payload for %d bytes took %d", room, len(socket.gathered))
			}
			return err
		}))
	}
}

func TestControlPassesAFullBulkLane(t *testing.T) {
	s := newPair(t, 0, false).dial(t)
	_, err := s.Lane(Bulk).Write(make([]byte, window+bulkQueue))
	must(t, err)
	mustEcho(t, s.Lane(Control), 100)
}

func TestBothKeysArePinned(t *testing.T) {
	p := newPair(t, 0, false)
	stranger, misled := p.dialer, p.dialer
	stranger.Identity, misled.Peer = newIdentity(t), Fingerprint{1}
	if _, err := stranger.Dial(t.Context()); !errors.Is(err, ErrStranger) {
		t.Errorf("a stranger got %v", err)
	}
	if _, err := misled.Dial(t.Context()); !errors.Is(err, ErrWrongKey) {
		t.Errorf("a wrong fingerprint got %v", err)
	}
	if p.handled.Load() != 0 {
		t.Error("a session was served")
	}
}

func TestRemovedPeerIsCutOff(t *testing.T) {
	p := newPair(t, 0, false)
	s := p.dial(t)
	p.removed.Store(true)
	p.server.Evict()
	if _, err := s.Lane(Control).Read(make([]byte, 1)); err == nil {
		t.Error("the session goes on")
	}
}

func TestIdleStrangersDoNotLockAPeerOut(t *testing.T) {
	p := newPair(t, 0, false)
	var idle []net.Conn
	for range maxUnauthenticated + 1 {
		conn, err := net.Dial("tcp", p.dialer.Address)
		must(t, err)
		defer conn.Close()
		idle = append(idle, conn)
	}
	mustEcho(t, p.dial(t).Lane(Control), 10)
	must(t, idle[0].SetDeadline(time.Now().Add(handshakeLimit/2)))
	if _, err := idle[0].Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the oldest stranger got %v, want the end of its connection", err)
	}
}

func TestSilenceEndsTheSession(t *testing.T) {
	p := newPair(t, 8000, false)
	p.dialer.Patience = 1500 * time.Millisecond
	s := p.dial(t)
	p.listener.Close()
	_, err := s.Lane(Bulk).Write(make([]byte, 2*window))
	if err == nil || !strings.Contains(err.Error(), "down for 1.5s") {
		t.Errorf("got %v", err)
	}
}

func TestFingerprintSpellings(t *testing.T) {
	want := Fingerprint{0xab, 0xcd}
	rest := strings.Repeat("00", 30)
	for _, text := range []string{"abcd" + rest, " SHA256:AB:CD:" + rest + "\r\n"} {
		var got Fingerprint
		if err := got.UnmarshalText([]byte(text)); err != nil || got != want {
			t.Errorf("%q gave %s, %v", text, got, err)
		}
	}
	if new(Fingerprint).UnmarshalText([]byte("abcd")) == nil {
		t.Error("a short fingerprint passed")
	}
}

func FuzzFrame(f *testing.F) {
	f.Add(byte(kindPositions), make([]byte, 48))
	f.Add(byte(kindPositions), bytes.Repeat([]byte{0xff}, 48))
	f.Add(byte(Bulk), []byte("data"))
	f.Fuzz(func(t *testing.T, kind byte, payload []byte) {
		s := newSession(sessionID{}, Credential{}, time.Minute)
		defer s.Close()
		l := &s.lanes[Control]
		l.out.write(make([]byte, 10))
		l.sent = 5
		if err := s.take(kind, payload, false); err == nil && l.unsent() != 5 {
			t.Errorf("%d bytes are left to send, not 5", l.unsent())
		}
	})
}

// BenchmarkLink counts the bytes one way, and the work of both ends.
func BenchmarkLink(b *testing.B) {
	const size = 1 << 20
	p := newPair(b, 0, false)
	p.server.Handle = func(s *Session) {
		_, _ = io.CopyBuffer(struct{ io.Writer }{io.Discard}, s.Lane(Bulk), make([]byte, size))
	}
	lane, segment := p.dial(b).Lane(Bulk), make([]byte, size)
	b.SetBytes(size)
	b.ReportAllocs()
	for b.Loop() {
		_, err := lane.Write(segment)
		must(b, err)
	}
}
