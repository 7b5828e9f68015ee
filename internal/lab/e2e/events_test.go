package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/lab"
)

func (s *site) installScript(h *lab.Host, path, body string) {
	s.t.Helper()
	s.must(os.WriteFile(h.Path(path), []byte("#!/bin/sh\n"+body+"\n"), 0o755))
}

// awaitEvents empties a host's log of events, once it holds just these.
func (s *site) awaitEvents(h *lab.Host, want ...string) (last control.Event) {
	s.t.Helper()
	s.eventually(func() error {
		if got := s.sh(h, `cat /run/events 2>/dev/null || true`); got != strings.Join(want, "\n") {
			return fmt.Errorf("the scripts on %s got\n%s", h.Name, got)
		}
		return nil
	})
	s.must(json.Unmarshal([]byte(s.sh(h, `rm /run/events; cat /run/event.json`)), &last))
	return last
}

func TestEventScripts(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.configure(`event_timeout = "10m"`)
	for _, h := range s.Hosts() {
		s.installScript(h, "/etc/handoff/events.d/10-log", `cat >/run/event.json; echo "$*" >>/run/events`)
		s.installScript(h, "/etc/handoff/events.d/20-veto", `if [ -e /run/veto ]; then echo not today >&2; exit 1; fi`)
		s.installScript(h, "/etc/handoff/events.d/30-slow", `[ $2 != switchover ] || { timeout 100 sh -c 'until [ -e /run/go ]; do sleep 0.1; done'; exit 1; }`)
		s.installScript(h, "/etc/libvirt/hooks/qemu.d/another", `cat >/dev/null; echo $2 >>/run/another`)
	}
	s.startOnSystemImage(true)

	s.run(s.A, "touch", "/run/veto")
	s.refused(copyAll, "vetoed by event script /etc/handoff/events.d/20-veto: not today")
	s.awaitEvents(s.A, "g start source b", "g failure source b")
	s.run(s.A, "rm", "/run/veto")
	s.run(s.B, "touch", "/run/veto")
	s.refused(tunnelled, "at the destination: vetoed")
	for h, rest := range map[*lab.Host]string{s.A: " source b", s.B: " destination a"} {
		if last := s.awaitEvents(h, "g start"+rest, "g failure"+rest); !strings.Contains(last.Error, "not today") {
			t.Errorf("the failure on %s is %+v", h.Name, last)
		}
	}
	s.run(s.B, "rm", "/run/veto")

	// The handoff ends while the switchover's scripts still run, and they then fail.
	s.migrate(s.A, "g", tunnelled...)
	s.settled()
	for h, rest := range map[*lab.Host]string{s.A: " source b", s.B: " destination a"} {
		s.awaitEvents(h, "g start"+rest, "g switchover"+rest)
		s.run(h, "touch", "/run/go")
		if last := s.awaitEvents(h, "g completion"+rest); last.ID != s.record(s.A).ID || last.Error != "" {
			t.Errorf("the completion on %s is %+v", h.Name, last)
		}
		s.run(h, "grep", "-q", "handoff="+s.record(s.A).ID, "/var/log/handoff.log")
	}
	if a, b := s.sh(s.A, `tail -2 /run/another | xargs`), s.sh(s.B, `xargs </run/another`); a != "stopped release" || b != "migrate prepare start started" {
		t.Errorf("another hook saw %q on a, and %q on b", a, b)
	}
}

func TestDoctorAndWatch(t *testing.T) {
	s := newSite(t, lab.Options{Shape: lab.Shape{Rate: 8 * lab.Mbit}})
	s.systemImage(s.A, basePath)
	s.run(s.A, "handoff", "base", "add", "base", "--disk", basePath)
	if said := s.sh(s.A, `handoff doctor --json >/dev/null; : >"$1"; handoff doctor`, basePath); !strings.Contains(said, "has changed or gone") {
		t.Errorf("of a spoilt base it says\n%s", said)
	}
	for _, c := range []struct{ spoil, mend, fix string }{
		{"chmod a+r /etc/handoff/key.pem", "chmod go= /etc/handoff/key.pem", "chmod go= /etc/handoff/key.pem"},
		{"rm /etc/libvirt/hooks/qemu.d/handoff", "handoff init", "handoff init"},
		{"handoff peer add c 10.77.0.2:9 " + zeroKey, "handoff peer remove c", "start `handoff daemon` there"},
		{"handoff peer add c 10.77.0.2 " + zeroKey, "handoff peer remove c", "remove the peer here"},
		{"mv " + s.A.LibvirtSocket() + " /run/x", "mv /run/x " + s.A.LibvirtSocket(), "start libvirtd"},
		{"echo 'mod = 1' >/etc/handoff/handoff.toml; kill -HUP $(cat /run/handoff.lab-pid); handoff status", ": >/etc/handoff/handoff.toml", "mend that file"},
	} {
		if said := s.sh(s.A, c.spoil+"; if handoff doctor; then exit 1; fi; "+c.mend+"; handoff doctor >/dev/null"); !strings.Contains(said, "problem") || !strings.Contains(said, c.fix) {
			t.Errorf("after %s it says\n%s", c.spoil, said)
		}
	}

	s.startOnSystemImage(false)
	s.must(s.A.Spawn("watch", "handoff", "status", "--watch"))
	s.migrate(s.A, "g", copyAll...)
	s.must(s.A.Stop("watch", syscall.SIGTERM))
	s.sh(s.A, `grep -E 'g to b: [a-z]+ \[#+-*\] [0-9]+%, about .* left .*bit/s in .*% saved' /var/log/watch.log; handoff report --html | grep -q '<polyline'`)
}
