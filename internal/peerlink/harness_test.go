package peerlink

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"handoff/internal/config"
	"handoff/internal/link"
	"handoff/internal/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, isSo func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !isSo(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("it never came about that " + what)
		}
	}
}

// A host is a daemon on loopback, whose sessions echo their bulk lane.
type host struct {
	t        *testing.T
	name     string
	address  string
	links    *Links
	settings atomic.Pointer[config.Config]
	// socket is where it serves commands.
	socket string
	stop   func()
}

func newHost(t *testing.T, name string) *host {
	key, err := link.GenerateKey()
	must(t, err)
	settings := &config.Config{}
	settings.LinkTimeout.Duration = time.Minute
	settings.Identity, err = link.ParseIdentity(key)
	must(t, err)
	forPeers, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	h := &host{t: t, name: name, address: forPeers.Addr().String(), links: New(ctx)}
	h.socket = filepath.Join(t.TempDir(), "s")
	forCommands, err := net.Listen(Network, h.socket)
	must(t, err)
	settings.Links = h.links
	h.settings.Store(settings)
	h.links.Configure(settings)

	server := config.NewServer(h.settings.Load)
	server.Callbacks = h.links
	server.Refused = func(net.Addr, error) {}
	server.Handle = func(s *link.Session) { _, _ = io.Copy(s.Lane(link.Bulk), s.Lane(link.Bulk)) }
	var running sync.WaitGroup
	running.Go(func() { server.Serve(ctx, forPeers) })
	running.Go(func() { h.links.StandBy(server) })
	running.Go(func() { acceptAll(forCommands, &running, h.links.ServeCommand) })
	h.stop = func() {
		cancel()
		forCommands.Close()
		running.Wait()
	}
	t.Cleanup(h.stop)
	return h
}

func acceptAll(listener net.Listener, running *sync.WaitGroup, serve func(net.Conn)) {
	for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
		running.Go(func() { serve(conn) })
	}
}

func (h *host) key() link.Fingerprint { return h.settings.Load().Identity.Fingerprint() }

// setPeers replaces all of them.
func (h *host) setPeers(all ...peers.Peer) {
	settings := *h.settings.Load()
	settings.Peers = all
	h.settings.Store(&settings)
	h.links.Configure(&settings)
}

func (h *host) at(address string) peers.Peer {
	return peers.Peer{Name: h.name, Address: address, Fingerprint: h.key()}
}

// asCommand returns the settings of a command on this host.
func (h *host) asCommand() *config.Config {
	settings := *h.settings.Load()
	settings.Links = NewClient(h.t.Context(), h.socket, &settings)
	return &settings
}

func dial(t *testing.T, settings *config.Config) (*link.Session, error) {
	session, err := settings.Dialer(settings.Peers[0]).Dial(t.Context())
	if err == nil {
		t.Cleanup(session.Close)
	}
	return session, err
}

func mustDial(t *testing.T, settings *config.Config) *link.Session {
	t.Helper()
	session, err := dial(t, settings)
	must(t, err)
	return session
}

const echoSize = 200_000

func expectEcho(t *testing.T, session *link.Session) {
	t.Helper()
	sent, got := make([]byte, echoSize), make([]byte, echoSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	_, err := session.Lane(link.Bulk).Write(sent)
	must(t, err)
	_, err = io.ReadFull(session.Lane(link.Bulk), got)
	must(t, err)
	if !bytes.Equal(got, sent) {
		t.Fatal("other bytes came back")
	}
}

// A relay is one line to a host. While it is down, its connections fall silent, and it hangs up on new ones.
type relay struct {
	address string
	isDown  atomic.Bool
	bytes   atomic.Int64
}

func newRelay(t *testing.T, to *host) *relay {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	r := &relay{address: listener.Addr().String()}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		acceptAll(listener, &running, func(near net.Conn) {
			defer near.Close()
			defer context.AfterFunc(ctx, func() { near.Close() })()
			far, err := net.Dial("tcp", to.address)
			if err != nil || r.isDown.Load() {
				closeIfOpen(far)
				return
			}
			running.Go(func() { r.pass(far, near) })
			r.pass(near, far)
		})
	})
	t.Cleanup(func() {
		cancel()
		listener.Close()
		running.Wait()
	})
	return r
}

func closeIfOpen(conn net.Conn) {
	if conn != nil {
		conn.Close()
	}
}

func (r *relay) pass(from, to net.Conn) {
	defer to.Close()
	buffer := make([]byte, 32<<10)
	for {
		size, err := from.Read(buffer)
		if err != nil {
			return
		}
		if !r.isDown.Load() {
			r.bytes.Add(int64(size))
			_, _ = to.Write(buffer[:size]) // The other direction's read notices a failure.
		}
	}
}

// carries reports whether an echo goes by this line.
func (r *relay) carries(t *testing.T, session *link.Session) bool {
	before := r.bytes.Load()
	expectEcho(t, session)
	return r.bytes.Load()-before > echoSize
}

// deadAddress returns one at which connections are refused.
func deadAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.2:0")
	must(t, err)
	defer listener.Close()
	return listener.Addr().String()
}
