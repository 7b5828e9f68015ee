package e2e

import (
	"encoding/json"
	"strings"
	"testing"

	"handoff/internal/control"
	"handoff/internal/lab"
)

// moveByCommand checks that the exit code follows the outcomes.
func (s *site) moveByCommand(from *lab.Host, args ...string) map[string]control.Move {
	s.t.Helper()
	out, err := from.Run("handoff", append([]string{"move", "--json"}, args...)...)
	var moves []control.Move
	if json.Unmarshal([]byte(out), &moves) != nil {
		s.t.Fatalf("it printed %q, and ended with %v", out, err)
	}
	byName, haveAllMoved := map[string]control.Move{}, true
	for _, move := range moves {
		byName[move.Domain] = move
		haveAllMoved = haveAllMoved && move.Outcome == control.Moved
	}
	if haveAllMoved != (err == nil) {
		s.t.Fatalf("%+v ends with %v", moves, err)
	}
	return byName
}

func (s *site) expectDomains(h *lab.Host, which, want string) {
	s.t.Helper()
	if got := s.sh(h, `virsh list --all --name "$1" | sort | xargs`, which); strings.TrimSpace(got) != want {
		s.t.Errorf("%s lists %q with %s, want %q", h.Name, got, which, want)
	}
}

func (s *site) expectStayed(move control.Move, words string) {
	s.t.Helper()
	if move.Outcome != control.Stayed || !strings.Contains(strings.Join(move.Reasons, " "), words) {
		s.t.Errorf("%+v, want it to stay with %q", move, words)
	}
}

func TestMoveChoosesTheFlags(t *testing.T) {
	s := newSite(t, lab.Options{})
	for _, name := range []string{"plain", "tracked", "blocked", "off"} {
		s.writeNoise(s.A, diskOf(name), name[0])
		s.start(s.A, bareSpec(name, lab.Disk{Path: diskOf(name)}), name == "tracked")
	}
	s.virsh(s.A, "create", s.newGuest(bareSpec("transient")).XML)
	s.sh(s.A, `virsh destroy off; virsh autostart plain; virsh autostart blocked`)
	s.sh(s.B, `echo precious >"$1"`, diskOf("blocked"))
	// Stock libvirt would leave the tracked disk behind.
	s.configureHost(s.A, `stock_peers = ["b"]`)

	_, err := s.A.Run("handoff", "move", "plain", "absent", "b")
	s.mustFail(err, "virsh list")
	moves := s.moveByCommand(s.A, "--all", "b")
	for name, flags := range map[string]string{"plain": "--copy-storage-inc", "tracked": "--tunnelled --unsafe", "transient": "--unsafe"} {
		if move := moves[name]; move.Outcome != control.Moved || move.Flags != flags || move.SentBytes == 0 || s.state(s.B, name) != "running" {
			t.Errorf("%+v, want it moved with %s", move, flags)
		}
	}
	s.expectStayed(moves["blocked"], "is in the way")
	if move := moves["off"]; move.Outcome != control.Moved || move.Flags != "" || move.SentBytes == 0 {
		t.Errorf("%+v, want it moved without flags", move)
	}
	s.sameContent(diskOf("off"))
	s.virsh(s.B, "undefine", "off")
	s.sameContent(diskOf("plain"))
	s.sameContent(diskOf("tracked"))
	s.expectDomains(s.A, "--persistent", "blocked")
	s.expectDomains(s.B, "--persistent", "plain tracked transient")
	s.expectDomains(s.A, "--autostart", "blocked")
	s.expectDomains(s.B, "--autostart", "plain")

	said := s.run(s.B, "handoff", "move", "--keep-source", "plain", "a")
	t.Log(said)
	if !strings.Contains(said, `"plain" moved to a in`) {
		t.Errorf("it says %q", said)
	}
	s.expectDomains(s.B, "--state-shutoff", "plain")
	s.expectDomains(s.B, "--autostart", "")
	s.expectDomains(s.A, "--autostart", "blocked plain")

	// Ctrl-C leaves the guest as it was.
	s.run(s.B, "rm", diskOf("blocked"))
	s.must(s.Link.Reshape(lab.Shape{Rate: lab.Mbit}))
	ended := make(chan error, 1)
	go func() {
		_, err := s.A.Run("sh", "-c", `echo $$ >/run/move.lab-pid; exec handoff move blocked b >/run/move.out`)
		ended <- err
	}()
	s.awaitPhase(s.A, control.Copying)
	// The daemon takes in all of so small a disk at once, but the link needs a minute for it.
	s.awaitSentBytes(256 << 10)
	s.expectDomains(s.A, "--state-running", "blocked plain")
	s.sh(s.A, `kill -INT "$(cat /run/move.lab-pid)"`)
	s.mustFail(s.outcome(ended), "1 of 1 guests have not moved")
	s.settled()
	s.sh(s.A, `grep interrupted /run/move.out`)
	s.expectDomains(s.A, "--state-running", "blocked plain")
	s.expectDomains(s.A, "--autostart", "blocked plain")
	s.expectDomains(s.B, "--persistent", "plain tracked transient")
}
