package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

func (s *site) expectDoctor(h *lab.Host, words ...string) {
	s.t.Helper()
	s.eventually(func() error {
		said, err := h.Run("handoff", "doctor")
		for _, word := range words {
			if !strings.Contains(said, word) {
				return fmt.Errorf("the doctor on %s does not say %q:\n%s", h.Name, word, said)
			}
		}
		return err
	})
}

func TestEverythingReachesAHostBehindNAT(t *testing.T) {
	s := newSite(t, lab.Options{HidesB: true})
	s.configure(`mode = "s2"`)
	s.expectDoctor(s.A, "it dials this host from "+s.Router.Address+", and calls back")
	s.expectDoctor(s.B, "this host dials it at "+s.A.Address)

	s.systemImage(s.A, diskPath)
	s.sh(s.A, `cp "$1" "$1.base"; handoff base add small --disk "$1.base"; handoff base push small b`, diskPath)
	s.sh(s.B, `handoff base list | grep small`)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: diskPath}), true)
	s.sh(s.A, `handoff check g b; handoff estimate g b; handoff warm g b`)
	s.move(g, s.A, append(tunnelled, "--persistent", "--undefinesource")...)
	s.move(g, s.B, append(copyAll, "--persistent", "--undefinesource")...)

	// The NAT forgets every connection while the line is cut, and gives the next ones other ports.
	s.must(s.SetNATTimeout(3 * time.Second))
	disarm := s.trap(fault.FirstPass, func() error {
		s.Link.SetDown(true)
		time.AfterFunc(6*time.Second, func() { s.Link.SetDown(false) })
		return nil
	})
	s.run(s.A, "handoff", "move", "g", "b")
	disarm()
	s.must(g.Verify(s.B))
	s.settled()
}

func TestStandingConnection(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{HidesB: true})
	test := s.cases()
	s.expectDoctor(s.A, "calls back")
	test("costs under 1 MB a day", func(s *site) {
		const watched, aDay = time.Minute, 24 * time.Hour
		time.Sleep(3 * time.Second) // The doctor's session has made the keepalives frequent.
		bytes := s.counting(func() { time.Sleep(watched) })
		perDay := bytes * int64(aDay/watched)
		s.t.Logf("it costs %d bytes a day", perDay)
		if bytes == 0 || perDay > 1e6 {
			s.t.Fail()
		}
	})
	test("is made again when the NAT has forgotten it", func(s *site) {
		s.must(s.SetNATTimeout(2 * time.Second))
		s.run(s.A, "handoff", "doctor")
		time.Sleep(6 * time.Second)
		s.run(s.A, "handoff", "doctor")
	})
	test("outlasts either daemon", func(s *site) {
		s.must(s.SetNATTimeout(time.Hour))
		for _, h := range s.Hosts() {
			s.must(h.Stop("handoff", syscall.SIGKILL))
			s.must(h.StartDaemon())
			s.run(s.A, "handoff", "doctor")
		}
	})
	test("is not needed for an address that works, and stands in for one that does not", func(s *site) {
		s.run(s.A, "handoff", "peer", "set", "b", "--address", s.Router.Address)
		s.expectDoctor(s.A, "calls back", "has not answered at "+s.Router.Address)
	})
	test("needs this host's daemon", func(s *site) {
		s.run(s.A, "handoff", "peer", "set", "b", "--address", "-")
		s.must(s.A.Stop("handoff", syscall.SIGTERM))
		said, _ := s.A.Run("handoff", "doctor")
		if !strings.Contains(said, "start `handoff daemon` here") {
			s.t.Errorf("the doctor says:\n%s", said)
		}
		s.must(s.A.StartDaemon())
	})
}

func TestTetherFollowsAGuestBehindNAT(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{HidesB: true})
	g := s.startTethered(lab.DefaultInterface())
	conversation := s.converse(lab.GuestIPv4, turnSize)
	s.hop(g, s.A, s.B)
	s.awaitTethers(s.A, "home b up udp")
	s.stillTalk("the way out", conversation)
	s.hop(g, s.B, s.A)
	s.stillTalk("the way home", conversation)
}
