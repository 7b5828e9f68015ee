package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/link"
	"handoff/internal/peers"
	"handoff/internal/tether"
)

// These tests need no root. Their servers reach each other over loopback, and have fake taps and bridges.
// The guest of this file has no interfaces.

const testHandoff = "0123456789abcdef"

var testGuest = tether.Guest{Domain: "g", UUID: "u"}

type testHost struct {
	*server
	t       *testing.T
	name    string
	network *fakeDevices
	stop    context.CancelFunc
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, try func() error) {
	t.Helper()
	err := try()
	for deadline := time.Now().Add(time.Minute); err != nil && time.Now().Before(deadline); err = try() {
		time.Sleep(20 * time.Millisecond)
	}
	must(t, err)
}

func newIdentity(t *testing.T) *link.Identity {
	key, err := link.GenerateKey()
	must(t, err)
	identity, err := link.ParseIdentity(key)
	must(t, err)
	return identity
}

func listenOnLoopback(t *testing.T) *net.UDPConn {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	t.Cleanup(func() { socket.Close() })
	return socket
}

func freeAddress(t *testing.T) string {
	socket := listenOnLoopback(t)
	defer socket.Close()
	return socket.LocalAddr().String()
}

func newTestHost(t *testing.T, name string) *testHost {
	h := &testHost{t: t, name: name, network: newFakeDevices(t)}
	settings := &config.Config{}
	settings.Listen = freeAddress(t)
	settings.Identity = newIdentity(t)
	h.start(tether.Store(t.TempDir()), settings)
	return h
}

func (h *testHost) start(store tether.Store, settings *config.Config) {
	var ctx context.Context
	ctx, h.stop = context.WithCancel(h.t.Context())
	h.server = newServer(ctx, store, h.network, func(text string) { h.t.Error(text) })
	h.configure(settings)
}

func (h *testHost) reconfigure(change func(*config.Config)) {
	settings := *h.settings.Load()
	change(&settings)
	h.configure(&settings)
}

func (h *testHost) key() link.Fingerprint { return h.settings.Load().Identity.Fingerprint() }

func (h *testHost) pin(peer *testHost, address string) {
	h.reconfigure(func(settings *config.Config) {
		isSame := func(p peers.Peer) bool { return p.Name == peer.name }
		settings.Peers = slices.DeleteFunc(slices.Clone(settings.Peers), isSame)
		settings.Peers = append(settings.Peers, peers.Peer{Name: peer.name, Address: address, Fingerprint: peer.key()})
	})
}

func (h *testHost) recordPath(side, handoff string) string {
	return filepath.Join(string(h.store), "tethers", side+"-"+handoff+".json")
}

// await waits for the state of the host's one tether, which has a problem if it is down.
func (h *testHost) await(state control.TetherState) {
	h.t.Helper()
	eventually(h.t, func() error {
		tethers := h.follow()
		if len(tethers) != 1 || tethers[0].State != state || state == control.TetherDown && tethers[0].Problem == "" {
			return fmt.Errorf("%s has %+v, want %s", h.name, tethers, state)
		}
		return nil
	})
}

func (h *testHost) awaitNoTether() {
	h.t.Helper()
	eventually(h.t, func() error {
		if tethers := h.follow(); len(tethers) > 0 || h.store.HasHome(testHandoff) || h.store.HasAway(testHandoff) {
			return fmt.Errorf("%s still has %+v, or its record", h.name, tethers)
		}
		return nil
	})
}

// A relay is a path that can be told to drop large datagrams in silence.
type relay struct {
	address string
	limit   atomic.Int64
}

// newRelay serves one dialler at a time, the latest.
func newRelay(t *testing.T, target string) *relay {
	socket := listenOnLoopback(t)
	listener, err := net.ResolveUDPAddr("udp", target)
	must(t, err)
	r := &relay{address: socket.LocalAddr().String()}
	r.limit.Store(1472)
	go func() {
		var dialler *net.UDPAddr
		buffer := make([]byte, 1<<16)
		for {
			size, from, err := socket.ReadFromUDP(buffer)
			if err != nil {
				return
			}
			to := dialler
			if from.Port != listener.Port {
				dialler, to = from, listener
			}
			if int64(size) <= r.limit.Load() {
				_, _ = socket.WriteToUDP(buffer[:size], to) // A path may lose it.
			}
		}
	}()
	return r
}

// newTether returns its ends, once it is up. Only away can dial, and it does so through the relay.
func newTether(t *testing.T) (home, away *testHost, path *relay) {
	t.Parallel()
	home, away = newTestHost(t, "home"), newTestHost(t, "away")
	path = newRelay(t, home.settings.Load().Listen)
	home.pin(away, listenOnLoopback(t).LocalAddr().String())
	away.pin(home, path.address)
	ends := []tether.End{{Handoff: testHandoff, Peer: away.name}}
	atHome := tether.Home{Handoff: testHandoff, Guest: testGuest, Ends: ends}
	must(t, durable.Save(home.recordPath("home", testHandoff), atHome))
	atGuest := tether.Away{Handoff: testHandoff, Guest: testGuest, Home: home.name}
	must(t, durable.Save(away.recordPath("away", testHandoff), atGuest))
	home.follow()
	away.await(control.TetherUp)
	home.await(control.TetherUp)
	return home, away, path
}

func TestTetherEndsWithItsGuest(t *testing.T) {
	home, away, _ := newTether(t)
	// It is on none of its bridges.
	must(t, away.store.UpdateAway(testHandoff, func(record *tether.Away) { record.HasArrived = true }))
	away.awaitNoTether()
	home.awaitNoTether()
}

func TestRecordWaitsForHomeUntilItIsClosed(t *testing.T) {
	home, away, path := newTether(t)
	path.limit.Store(0)
	must(t, away.store.UpdateAway(testHandoff, func(record *tether.Away) { record.HasLeft = true }))
	home.await(control.TetherDown)
	away.await(control.TetherEnding)
	must(t, away.store.UpdateAway(testHandoff, func(record *tether.Away) { record.IsClosed = true }))
	away.awaitNoTether()
}

func TestDamagedRecordHoldsOnlyItsOwnTether(t *testing.T) {
	home, away, _ := newTether(t)
	must(t, os.WriteFile(home.recordPath("home", "other"), []byte("{"), 0o600))
	must(t, os.WriteFile(away.recordPath("away", testHandoff), []byte("{"), 0o600))
	away.await(control.TetherUp)
	must(t, home.store.EndHome(testHandoff))
	home.awaitNoTether()
}

func TestServerFollowsNewKeys(t *testing.T) {
	home, away, path := newTether(t)
	renewed := newIdentity(t)
	away.reconfigure(func(settings *config.Config) {
		settings.Peers = []peers.Peer{{Name: home.name, Address: path.address, Fingerprint: renewed.Fingerprint()}}
	})
	away.await(control.TetherDown)
	home.reconfigure(func(settings *config.Config) { settings.Identity = renewed })
	away.await(control.TetherUp)
	home.await(control.TetherUp)
}

func TestServerFollowsNewAddresses(t *testing.T) {
	home, away, path := newTether(t)
	path.limit.Store(0)
	away.await(control.TetherDown)
	home.reconfigure(func(settings *config.Config) { settings.Listen = freeAddress(t) })
	away.pin(home, home.settings.Load().Listen)
	away.await(control.TetherUp)
}

// giveFakeTap returns the frames that the endpoint writes to its first interface's tap.
func giveFakeTap(t *testing.T, all *taps, nic net.HardwareAddr) *os.File {
	frames, device, err := os.Pipe()
	must(t, err)
	t.Cleanup(func() { frames.Close() })
	all[0].Store(&tap{File: device, mac: nic})
	return frames
}

func TestFullFramesPassAfterThePathShrinks(t *testing.T) {
	home, away, path := newTether(t)
	nic := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	atHome := giveFakeTap(t, &home.homes[testHandoff].taps, nic)
	atGuest := giveFakeTap(t, &away.aways[testHandoff].taps, nic)
	packet := append([]byte{0}, frameOf(broadcast, nic, 0x88b5, make([]byte, 1500))...)
	passes := func(send func([]byte), frames *os.File) error {
		buffer := make([]byte, 1<<16)
		must(t, frames.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
		for err := error(nil); err == nil; {
			_, err = frames.Read(buffer) // These were sent earlier.
		}
		send(packet)
		must(t, frames.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
		_, err := frames.Read(buffer)
		return err
	}
	bothWays := func() error {
		return errors.Join(
			passes(away.aways[testHandoff].remote.send, atHome), passes(home.homes[testHandoff].send, atGuest),
		)
	}
	eventually(t, bothWays)

	// Frames are cut to the size that QUIC finds, so they are lost here only once it has grown.
	eventually(t, func() error {
		path.limit.Store(1312)
		if bothWays() == nil {
			path.limit.Store(1472)
			return errors.Join(errors.New("the datagrams stay small"), bothWays())
		}
		return nil
	})
	eventually(t, bothWays)
}
