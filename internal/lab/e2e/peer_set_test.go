package e2e

import (
	"strings"
	"syscall"
	"testing"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

func TestPeersAndSettingsAreChangedSafely(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	test := s.cases()
	try := func(args ...string) error {
		_, err := s.A.Run("handoff", args...)
		return err
	}
	test("a mistyped address", func(s *site) { s.mustFail(try("peer", "add", "c", "10.77.0.256", zeroKey), "is not an address") })
	test("this host's own key", func(s *site) {
		s.mustFail(try("peer", "add", "d", s.B.Address, s.run(s.A, "handoff", "id")), "own fingerprint")
	})
	test("a flag that is given twice", func(s *site) {
		s.mustFail(try("overlay", "create", "--base", "x", "--disk", "A", "--disk", "B", "-o", "/run/o"), "--disk is given twice")
	})
	test("a directory that does not exist", func(s *site) {
		defer s.configureHost(s.A, "")
		s.configureHost(s.A, "\ndisk_directories = ['/srv/none']")
		found, err := s.A.Run("handoff", "doctor")
		if err == nil || !strings.Contains(found, `disk_directories on line 2: "/srv/none" does not exist`) {
			s.t.Errorf("the doctor says\n%s", found)
		}
	})
	test("a peer with a map and an unsettled handoff", func(s *site) {
		s.run(s.A, "handoff", "peer", "map", "b", "--network", "br0=br1")
		s.start(s.A, bareSpec("g"), false)
		s.configure(`paused_timeout = "2s"`)
		disarm := s.trap(fault.Taken, func() error { return s.B.Stop("handoff", syscall.SIGKILL) })
		s.must(s.tryMigrate(s.A, "g", "--live"))
		disarm()
		s.mustFail(try("peer", "remove", "b"), "its map", `domain "g" is not settled`, "--force")

		// The peer comes back with another key and port.
		s.sh(s.B, `rm /etc/handoff/key.pem; handoff init; echo 'listen = ":7461"' >/etc/handoff/handoff.toml`)
		s.must(s.B.StartDaemon())
		s.must(try("peer", "set", "b", "--fingerprint", s.run(s.B, "handoff", "id")))
		s.mustFail(try("peer", "remove", "b"), `domain "g" is not settled`)
		s.must(try("peer", "set", "b", "--address", s.B.Address+":7461"))
		s.settled()
		if state := s.state(s.B, "g"); state != "running" {
			s.t.Errorf("the guest is %s", state)
		}
		s.migrate(s.B, "g", "--live")
		s.sh(s.A, `handoff peer map b | grep br1; handoff peer remove b --force; test -z "$(find /etc/handoff -name 'b.*')"`)
	})
}
