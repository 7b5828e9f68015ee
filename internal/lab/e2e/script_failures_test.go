package e2e

import (
	"strings"
	"syscall"
	"testing"

	"handoff/internal/lab"
)

func TestOperatorHearsOfFailedScripts(t *testing.T) {
	s := newSite(t, lab.Options{})
	const dir = "/etc/handoff/events.d/"
	for _, h := range s.Hosts() {
		s.installScript(h, dir+"fails", `[ $2 = start ] || { sleep 0.3; echo "no $2 on $(uname -n)" >&2; exit 1; }`)
		s.installScript(h, dir+"plain-"+h.Name, "true")
		s.run(h, "chmod", "-x", dir+"plain-"+h.Name)
	}
	s.start(s.A, bareSpec("g"), false)
	says := func(what, said string, words ...string) {
		t.Helper()
		for _, word := range words {
			if !strings.Contains(said, word) {
				t.Errorf("%s does not say %q:\n%s", what, word, said)
			}
		}
	}
	doctor := func(h *lab.Host) string { return s.sh(h, `handoff doctor || true`) }

	ofB := []string{"no switchover on b", "no completion on b", "plain-b: it is not executable"}
	all := append([]string{"no switchover on a", "no completion on a", "plain-a: it is not executable"}, ofB...)
	says("move", s.run(s.A, "handoff", "move", "g", "b"), all...)
	says("the report", s.run(s.A, "handoff", "report", "g"), all...)
	says("the doctor on a", doctor(s.A), all...)
	says("the doctor on b", doctor(s.B), ofB...)
	if !full {
		return
	}

	s.installScript(s.A, dir+"veto", `[ $2 != start ]`)
	says("a move that fails", s.sh(s.B, `! handoff move g a`), "no failure on b", "no failure on a")

	for _, h := range s.Hosts() {
		s.sh(h, `rm "$1"*`, dir)
		s.installScript(h, dir+"works", "true")
	}
	if said := s.run(s.B, "handoff", "move", "g", "a") + doctor(s.A) + doctor(s.B); strings.Contains(said, "event script") {
		t.Errorf("after scripts that work:\n%s", said)
	}

	s.installScript(s.B, dir+"slow", `[ $2 != completion ] || sleep 20`)
	s.migrate(s.A, "g", "--live")
	says("the report of a script that runs", s.run(s.A, "handoff", "report", "g"), "still running")
	s.must(s.B.Stop("handoff", syscall.SIGKILL))
	s.must(s.B.StartDaemon())
	says("the doctor after a crash", doctor(s.B), "some may not have run")
	s.eventually(func() error {
		_, err := s.A.Run("sh", "-c", `handoff report g | grep 'on b, the daemon was stopped'`)
		return err
	})
}

func TestRouteScriptMovesBothFamilies(t *testing.T) {
	inFullSuiteOnly(t)
	s := startSite(t, lab.Options{})
	script := s.contrib("events.d/route")
	s.sh(s.A, `mkdir -p /etc/handoff/routes; ip link add br0 up type bridge; ip route add 2001:db8::/64 dev br0`)
	routes := func() string {
		return s.sh(s.A, `(ip -4 route show dev br0; ip -6 route show dev br0) | cut -d' ' -f1 | grep -v ^fe80 | xargs`)
	}
	for lines, want := range map[string]string{
		"2001:db8::7 br0\n":                     "2001:db8::7",
		"198.51.100.7 br0":                      "198.51.100.7",
		"198.51.100.7 br0\n\n2001:db8::7 br0\n": "198.51.100.7 2001:db8::7",
	} {
		s.sh(s.A, `printf %s "$2" >/etc/handoff/routes/g; "$1" g completion destination b; "$1" g completion destination b`, script, lines)
		if got := routes(); got != want+" 2001:db8::/64" {
			t.Errorf("with %q, the destination has %q", lines, got)
		}
		s.sh(s.A, `"$1" g completion source b; "$1" g completion source b`, script)
		if got := routes(); got != "2001:db8::/64" {
			t.Fatalf("with %q, the source keeps %q", lines, got)
		}
	}
}
