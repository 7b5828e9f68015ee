package server

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/tether"
)

const (
	homeBridge  = "br0"
	nextHandoff = "fedcba9876543210"
)

var (
	guestMAC     = net.HardwareAddr{0x52, 0x54, 0, 0, 0, 1}
	neighbourMAC = net.HardwareAddr{0x52, 0x54, 0, 0, 0, 2}
	testNIC      = tether.Interface{Number: 3, MAC: guestMAC.String(), MTU: 1500, Port: tether.Port{Bridge: homeBridge}}
)

// A testSite is a guest's home with a neighbour on its network, and the host that the guest has gone to.
type testSite struct {
	home, away       *testHost
	neighbour, guest *machine
}

func pair(a, b *testHost) {
	a.pin(b, b.settings.Load().Listen)
	b.pin(a, a.settings.Load().Listen)
}

// newSite has only home's record.
func newSite(t *testing.T) *testSite {
	t.Parallel()
	s := &testSite{home: newTestHost(t, "home"), away: newTestHost(t, "away")}
	pair(s.home, s.away)
	must(t, s.home.network.makeBridge(homeBridge, randomAddress(), 0))
	s.neighbour = s.home.network.plugIn(homeBridge, neighbourMAC)
	must(t, durable.Save(s.home.recordPath("home", testHandoff), tether.Home{
		Handoff: testHandoff, Guest: testGuest, Interfaces: []tether.Interface{testNIC},
		Ends: []tether.End{{Handoff: testHandoff, Peer: s.away.name}},
	}))
	s.home.follow()
	return s
}

// newSiteWithGuest returns once the guest has arrived away from home, and frames pass.
func newSiteWithGuest(t *testing.T) *testSite {
	s := newSite(t)
	s.guest = s.away.prepare(testHandoff)
	s.away.update(testHandoff, func(record *tether.Away) { record.HasArrived = true })
	s.expectUp(t)
	return s
}

// prepare does a handoff's part at its destination, and returns the copy of the guest there.
func (h *testHost) prepare(handoff string) *machine {
	h.t.Helper()
	must(h.t, durable.Save(h.recordPath("away", handoff), tether.Away{
		Handoff: handoff, Guest: testGuest, Home: "home", Interfaces: []tether.Interface{testNIC},
	}))
	h.follow()
	return h.network.plugIn(tether.BridgeOf(handoff, testNIC), guestMAC)
}

func (h *testHost) update(handoff string, change func(*tether.Away)) {
	h.t.Helper()
	must(h.t, h.store.UpdateAway(handoff, change))
	h.follow()
}

// expectUp sends to the guest first, since a guest that is idle must be reached too.
func (s *testSite) expectUp(t *testing.T) {
	t.Helper()
	s.home.follow()
	s.away.await(control.TetherUp)
	s.home.await(control.TetherUp)
	s.neighbour.reach(t, s.guest)
	s.guest.reach(t, s.neighbour)
}

func (h *testHost) awaitProblem(words string) {
	h.t.Helper()
	eventually(h.t, func() error {
		tethers := h.follow()
		if len(tethers) != 1 || tethers[0].State != control.TetherDown || !strings.Contains(tethers[0].Problem, words) {
			return fmt.Errorf("%s has %+v, want it down with %q", h.name, tethers, words)
		}
		return nil
	})
}

func (h *testHost) awaitUpWith(names ...string) {
	h.t.Helper()
	eventually(h.t, func() error {
		var got []string
		for _, each := range h.follow() {
			got = append(got, strings.TrimSuffix(each.Peer+" "+string(each.State), " up"))
		}
		if !slices.Equal(got, names) {
			return fmt.Errorf("%s has tethers to %q, want %q", h.name, got, names)
		}
		return nil
	})
}

// kill ends the server as the end of its process would: its taps and sockets go, and its bridges and records stay.
func (h *testHost) kill() {
	h.t.Helper()
	h.stop()
	h.mu.Lock()
	for _, each := range h.homes {
		each.taps.close()
	}
	for _, each := range h.aways {
		each.taps.close()
	}
	h.mu.Unlock()
	eventually(h.t, func() error {
		socket, err := net.ListenPacket("udp", h.settings.Load().Listen)
		if err != nil {
			return err
		}
		return socket.Close()
	})
}

func TestHomeAndAwayComeUp(t *testing.T) {
	s := newSite(t)
	s.home.awaitProblem(errUnknownTether.Error())
	guest := s.away.prepare(testHandoff)
	s.away.await(control.TetherUp)
	s.home.await(control.TetherUp)

	announcement := slices.Concat[[]byte](broadcast, guestMAC, bigEndian(unix.ETH_P_RARP))
	if s.neighbour.has(announcement) {
		t.Error("home has announced a guest that has not run anywhere else yet")
	}
	guest.reach(t, s.neighbour)
	s.neighbour.reach(t, guest)
	if !s.neighbour.has(announcement) {
		t.Error("home has not told its switches where the guest is")
	}
}

func TestTetherFollowsItsGuestToAThirdHost(t *testing.T) {
	s := newSiteWithGuest(t)
	third := newTestHost(t, "third")
	pair(s.home, third)
	s.away.update(testHandoff, func(record *tether.Away) {
		record.Next = tether.Move{Handoff: nextHandoff, To: tether.Host{Key: third.key(), Name: "away's name for it"}}
	})
	moved := third.prepare(nextHandoff)
	third.await(control.TetherUp)
	s.home.awaitUpWith("away", "third")
	if text := s.neighbour.reach(t, s.guest); moved.has(text) {
		t.Error("the paused copy gets the guest's frames")
	}

	// Its first frame is enough, before any record says that it has arrived.
	moved.reach(t, s.neighbour)
	if text := s.neighbour.reach(t, moved); s.guest.has(text) {
		t.Error("the host that the guest has left still gets its frames")
	}

	third.update(nextHandoff, func(record *tether.Away) { record.HasArrived = true })
	s.home.awaitUpWith("third")
	s.away.update(testHandoff, func(record *tether.Away) { record.IsClosed = true })
	s.away.awaitUpWith()
	if _, err := s.away.network.find(tether.BridgeOf(testHandoff, testNIC)); err == nil {
		t.Error("the host that the guest has left keeps its bridge")
	}
	s.neighbour.reach(t, moved)
}

func TestEitherEndCanRestart(t *testing.T) {
	for _, side := range []control.TetherSide{control.Home, control.Away} {
		t.Run(string(side), func(t *testing.T) {
			s := newSiteWithGuest(t)
			restarted, other := s.home, s.away
			if side == control.Away {
				restarted, other = other, restarted
			}
			restarted.kill()
			other.await(control.TetherDown)
			restarted.start(restarted.store, restarted.settings.Load())
			s.expectUp(t)
		})
	}
}

func TestTetherIsUpOnlyWhileFramesReachTheGuest(t *testing.T) {
	s := newSiteWithGuest(t)
	s.away.network.drop(unix.ETH_P_IP, unix.ETH_P_IPV6)
	problem := "frames of IPv4 and IPv6 do not reach interface " + testNIC.MAC
	s.away.awaitProblem(problem)
	s.home.awaitProblem("at away: " + problem)
	s.away.network.drop()
	s.expectUp(t)
}

func TestTetherIsDownWithoutItsBridgeAtHome(t *testing.T) {
	s := newSiteWithGuest(t)
	s.home.network.remove(homeBridge)
	s.home.awaitProblem(errNoDevice.Error())
	s.away.awaitProblem("at home: " + errNoDevice.Error())
	must(t, s.home.network.makeBridge(homeBridge, randomAddress(), 0))
	s.expectUp(t)
}

func TestSecondPortOnTheGuestsBridgeCutsTheTether(t *testing.T) {
	s := newSiteWithGuest(t)
	second := s.away.network.plugIn(tether.BridgeOf(testHandoff, testNIC), randomAddress())
	s.away.awaitProblem("could make a loop")
	second.tap.Close()
	s.expectUp(t)
}
