// Package hosttest is for tests that run without root: hosts whose state is in temporary directories, sessions between
// them on loopback, and a fake libvirtd. The product does not import it.
package hosttest

import (
	"context"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/internal/peers"
	"handoff/migrate/internal/local"
	"handoff/storage"
)

// Must ends the test if err is not nil.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Await returns once a condition holds. Its limit only keeps a test that has failed from hanging.
func Await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	deadline := time.Now().Add(time.Minute)
	for !holds() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(2 * time.Millisecond)
	}
}

// Noise does not compress, so whatever is saved on it was not sent.
func Noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // It never fails.
	return data
}

// NewHost returns a host with a key of its own, no peers and no event scripts.
func NewHost(t *testing.T) *local.Host {
	t.Helper()
	dir, state, run := t.TempDir(), t.TempDir(), t.TempDir()
	Must(t, config.Init(dir))
	Must(t, os.WriteFile(filepath.Join(dir, "handoff.toml"), []byte(`mode = "s2"`), 0o600))
	settings, err := config.Load(dir)
	Must(t, err)
	log := logrus.New()
	log.SetOutput(io.Discard)
	return local.NewHost(t.Context(), local.Options{
		StateDir: state,
		Catalog:  storage.NewCatalog(state),
		Tracker:  storage.NewTracker(state, run),
		Caches:   storage.NewCaches(state, run),
		Log:      log,
		Arrived:  func(string) {},
		Announce: func(context.Context, control.Event) error { return nil },
	}, settings)
}

// Listen passes each session that a host's peers open to serve, until the test ends. It returns the address.
func Listen(t *testing.T, host *local.Host, serve func(*link.Session)) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	server := config.NewServer(func() *config.Config { return host.Settings().Config })
	server.Handle = serve
	server.Refused = func(net.Addr, error) {}
	var listening sync.WaitGroup
	listening.Go(func() { server.Serve(t.Context(), listener) })
	t.Cleanup(listening.Wait)
	return listener.Addr().String()
}

// AddPeer makes another host known to a host. The address is "" for one that it never dials.
func AddPeer(host *local.Host, name string, other *local.Host, address string) {
	settings := *host.Settings().Config
	peer := peers.Peer{Name: name, Address: address, Fingerprint: other.Settings().Identity.Fingerprint()}
	settings.Peers = append([]peers.Peer{peer}, settings.Peers...)
	host.Configure(&settings)
}
