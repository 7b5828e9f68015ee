package peerlink

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"handoff/internal/link"
	"handoff/internal/peers"
)

// newHiddenPair returns two peers, of which the first has the other at an address that it cannot dial.
func newHiddenPair(t *testing.T, address string) (visible, hidden *host) {
	t.Parallel()
	visible, hidden = newHost(t, "visible"), newHost(t, "hidden")
	visible.setPeers(hidden.at(address))
	hidden.setPeers(visible.at(visible.address))
	await(t, "the hidden host stands by", func() bool { return visible.links.Status()[0].DialsFrom != "" })
	return visible, hidden
}

func TestHiddenHostIsReachedByCallback(t *testing.T) {
	for name, addressIn := range map[string]func(*testing.T) string{
		"with no address":         func(*testing.T) string { return peers.NoAddress },
		"at one that refuses":     deadAddress,
		"at that of another host": func(t *testing.T) string { return newHost(t, "other").address },
		"at two that are both bad": func(t *testing.T) string {
			return deadAddress(t) + "," + newHost(t, "other").address
		},
	} {
		t.Run(name, func(t *testing.T) {
			visible, hidden := newHiddenPair(t, addressIn(t))
			expectEcho(t, mustDial(t, visible.settings.Load()))
			expectEcho(t, mustDial(t, visible.asCommand()))
			expectEcho(t, mustDial(t, hidden.asCommand()))
			if there, here := hidden.links.Status()[0], visible.links.Status()[0]; there.DialsFrom != "" ||
				there.DialsAt != visible.address || here.DialsAt != "" {
				t.Errorf("the links are %+v and %+v", here, there)
			}
		})
	}
}

func TestCallWaitsForTheStandingConnection(t *testing.T) {
	t.Parallel()
	visible, hidden := newHost(t, "visible"), newHost(t, "hidden")
	visible.setPeers(hidden.at(peers.NoAddress))
	time.AfterFunc(200*time.Millisecond, func() { hidden.setPeers(visible.at(visible.address)) })
	expectEcho(t, mustDial(t, visible.settings.Load()))
}

func TestRemovedPeerLosesItsStandingConnection(t *testing.T) {
	visible, hidden := newHiddenPair(t, peers.NoAddress)
	visible.setPeers()
	await(t, "it is dropped", func() bool {
		standing, _ := visible.links.calls.standingOf(hidden.key())
		return standing == nil
	})
}

func TestStrangerGetsNeitherAStandingConnectionNorACallback(t *testing.T) {
	visible, _ := newHiddenPair(t, peers.NoAddress)
	stranger := newHost(t, "stranger")
	socket, err := net.Dial("tcp", visible.address)
	must(t, err)
	dialer := stranger.settings.Load().DialerFor(visible.at(visible.address), time.Minute)
	if _, err := link.StandBy(t.Context(), dialer, socket); !errors.Is(err, link.ErrStranger) {
		t.Errorf("its standing connection ends with %v", err)
	}

	token, answer := visible.links.calls.expect()
	defer visible.links.calls.forget(token, answer)
	socket, err = net.Dial("tcp", visible.address)
	must(t, err)
	defer socket.Close()
	_, err = socket.Write(append([]byte{'C'}, make([]byte, len(token))...))
	must(t, err)
	if _, err := socket.Read(make([]byte, 1)); !errors.Is(err, io.EOF) || len(answer) > 0 {
		t.Errorf("a callback that nobody asked for ends with %v", err)
	}
}

// The cases only wait, so all run at once, which t.Parallel does not allow on few cores.
func TestSessionMovesToTheNextAddressAndBack(t *testing.T) {
	t.Parallel()
	var cases sync.WaitGroup
	defer cases.Wait()
	for _, who := range []string{"the daemon", "a command", "a command without a daemon", "a hidden host's peer"} {
		cases.Go(func() { t.Run(who, func(t *testing.T) { moveAndReturn(t, who) }) })
	}
}

func moveAndReturn(t *testing.T, who string) {
	a, b := newHost(t, "a"), newHost(t, "b")
	first, second := newRelay(t, b), newRelay(t, b)
	b.setPeers(a.at(peers.NoAddress))
	a.setPeers(b.at(first.address + "," + second.address))
	settings := a.settings.Load()
	switch who {
	case "a command without a daemon":
		a.stop()
		fallthrough
	case "a command":
		settings = a.asCommand()
	case "a hidden host's peer":
		settings = b.settings.Load()
	}
	session := mustDial(t, settings)
	if !first.carries(t, session) {
		t.Fatal("it has not begun on the first line")
	}
	first.isDown.Store(true)
	if who == "a hidden host's peer" {
		// The relay answers keepalives, so this stands in for their failure.
		standing, _ := b.links.calls.standingOf(a.key())
		standing.Socket.Close()
		a.dropStanding()
	}
	if !second.carries(t, session) {
		t.Fatal("it has not gone on over the second line")
	}
	first.isDown.Store(false)
	await(t, "it is back on the first line", func() bool {
		time.Sleep(200 * time.Millisecond)
		return first.carries(t, session)
	})
}

func (h *host) dropStanding() {
	p, err := h.links.find(h.settings.Load().Peers[0].Name)
	must(h.t, err)
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.conns {
		if c.isIdle.Load() {
			must(h.t, c.CloseRead())
		}
	}
}

func TestPausedGuestKeepsItsConnection(t *testing.T) {
	t.Parallel()
	a, b := newHost(t, "a"), newHost(t, "b")
	first, second := newRelay(t, b), newRelay(t, b)
	first.isDown.Store(true)
	b.setPeers(a.at(peers.NoAddress))
	a.setPeers(b.at(first.address + "," + second.address))
	paused, running := mustDial(t, a.settings.Load()), mustDial(t, a.settings.Load())
	paused.SetPriority(link.PausedGuest)
	expectEcho(t, paused)
	first.isDown.Store(false)
	await(t, "the other is on the first line", func() bool {
		time.Sleep(200 * time.Millisecond)
		return first.carries(t, running)
	})
	if !second.carries(t, paused) {
		t.Error("it was moved")
	}
}

func TestCommandOutlivesTheDaemon(t *testing.T) {
	t.Parallel()
	a, b := newHost(t, "a"), newHost(t, "b")
	b.setPeers(a.at(a.address))
	a.setPeers(b.at(b.address))
	session := mustDial(t, a.asCommand())
	expectEcho(t, session)
	a.stop()
	expectEcho(t, session)

	next := newHost(t, "a")
	next.settings.Store(a.settings.Load())
	next.setPeers(b.at(b.address))
	must(t, os.Symlink(next.socket, a.socket))
	await(t, "the next daemon has the connection", func() bool {
		time.Sleep(100 * time.Millisecond)
		expectEcho(t, session)
		next.links.shares.mu.Lock()
		defer next.links.shares.mu.Unlock()
		return len(next.links.shares.all) == 1
	})
}

func TestFailuresKeepTheirCauses(t *testing.T) {
	t.Parallel()
	a, b, other := newHost(t, "a"), newHost(t, "b"), newHost(t, "other")
	for address, want := range map[string]error{
		deadAddress(t):                        syscall.ECONNREFUSED,
		deadAddress(t) + "," + deadAddress(t): syscall.ECONNREFUSED,
		other.address:                         link.ErrWrongKey,
		b.address:                             link.ErrStranger,
	} {
		a.setPeers(b.at(address))
		if _, err := dial(t, a.asCommand()); !errors.Is(err, want) {
			t.Errorf("at %s, got %v, want %v", address, err, want)
		}
	}
	// The first line may yet come back, so a session must not give up for the stranger on the second.
	a.setPeers(b.at(deadAddress(t) + "," + other.address))
	if _, err := dial(t, a.asCommand()); err == nil || errors.Is(err, link.ErrWrongKey) {
		t.Errorf("got %v", err)
	}
	a.setPeers(b.at(peers.NoAddress))
	a.stop()
	if _, err := dial(t, a.asCommand()); !errors.Is(err, ErrNoDaemon) {
		t.Errorf("got %v", err)
	}
}

func TestEitherNameOfAHostKeepsTheStandingConnection(t *testing.T) {
	t.Parallel()
	visible, hidden := newHost(t, "visible"), newHost(t, "hidden")
	visible.setPeers(hidden.at(peers.NoAddress))
	spare := visible.at(visible.address)
	spare.Name = "visible-lte"
	hidden.setPeers(visible.at(deadAddress(t)), spare)
	expectEcho(t, mustDial(t, visible.settings.Load()))
}

func TestCommandFollowsANewAddress(t *testing.T) {
	t.Parallel()
	a, b := newHost(t, "a"), newHost(t, "b")
	old := newRelay(t, b)
	b.setPeers(a.at(peers.NoAddress))
	a.setPeers(b.at(old.address))
	session := mustDial(t, a.asCommand())
	old.isDown.Store(true)
	a.setPeers(b.at(b.address))
	expectEcho(t, session)
}
