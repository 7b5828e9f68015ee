package journal

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"handoff/internal/durable"
	"handoff/migrate/commit"
)

const (
	web = "00112233-4455-6677-8899-aabbccddeeff"
	db  = "10112233-4455-6677-8899-aabbccddeeff"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var handoff = Handoff{ID: "0123456789abcdef", Domain: "web", UUID: web, Peer: "edge"}

func TestWhatAnUnsettledHandoffAllows(t *testing.T) {
	offered := commit.SourceState{Offered: true}
	held := commit.DestinationState{Held: true}
	adopting := commit.DestinationState{Outcome: commit.Move}
	adopted := commit.DestinationState{Outcome: commit.Move, Done: true}
	kept := commit.SourceState{Offered: true, Outcome: commit.Stay}
	for name, c := range map[string]struct {
		record                              Entry
		starts, leavesStopped, leavesActive bool
	}{
		"not offered":       {Outgoing{Handoff: handoff}, true, true, true},
		"offered":           {Outgoing{Handoff: handoff, State: offered}, false, false, true},
		"offered, shut off": {Outgoing{Handoff: handoff, State: offered, IsStopped: true}, false, false, false},
		"kept":              {Outgoing{Handoff: handoff, State: kept}, true, true, true},
		"arriving":          {Incoming{Handoff: handoff}, false, false, false},
		"held":              {Incoming{Handoff: handoff, State: held}, false, false, false},
		"being adopted":     {Incoming{Handoff: handoff, State: adopting}, true, false, false},
		"adopted":           {Incoming{Handoff: handoff, State: adopted}, true, true, true},
	} {
		j := Journal(t.TempDir())
		must(t, j.Begin(c.record, nil))
		got := [3]bool{
			j.CheckStart(web) == nil, j.CheckDeparture(web, false) == nil, j.CheckDeparture(web, true) == nil,
		}
		if want := [3]bool{c.starts, c.leavesStopped, c.leavesActive}; got != want {
			t.Errorf("%s: it starts, leaves shut off and leaves running: %v, want %v", name, got, want)
		}
		must(t, j.CheckStart(db))
		must(t, j.Remove(c.record))
		if names, _ := j.names(); len(names) > 0 {
			t.Errorf("%s left %q", name, names)
		}
	}
}

func TestRecordThatIsCutAnywhereRefusesItsGuestAlone(t *testing.T) {
	j := Journal(t.TempDir())
	must(t, j.Begin(Incoming{Handoff: handoff, State: commit.DestinationState{Held: true}}, nil))
	path := j.IncomingPath(handoff.ID)
	content, err := os.ReadFile(path)
	must(t, err)
	for size := len(strings.TrimSpace(string(content))) - 1; size >= 0; size-- {
		must(t, os.Truncate(path, int64(size)))
		for _, err := range []error{
			j.CheckStart(web), j.CheckDeparture(web, true), j.CheckReturn(web), j.CheckSettled(handoff.ID),
		} {
			if err == nil || !strings.Contains(err.Error(), path) {
				t.Fatalf("with %d bytes: got %v", size, err)
			}
		}
		must(t, j.CheckStart(db))
	}
	must(t, j.RemoveDamaged(j.Load().Damaged[0]))
	must(t, j.CheckStart(web))
}

func TestDamagedRecordOfAnEarlierRelease(t *testing.T) {
	j := Journal(t.TempDir())
	path := j.OutgoingPath(handoff.ID)
	must(t, durable.Save(path, Outgoing{Handoff: handoff}))
	must(t, os.Truncate(path, 150))
	if j.CheckStart(web) == nil || j.CheckStart(db) != nil {
		t.Errorf("while it names its guest: %v, and for another: %v", j.CheckStart(web), j.CheckStart(db))
	}
	must(t, os.Truncate(path, 0))
	if j.CheckStart(db) == nil || j.CheckDeparture(db, false) == nil {
		t.Error("a guest can start, though the record may be its own")
	}
	must(t, j.CheckDeparture(db, true))
	must(t, j.CheckReturn(db))
	must(t, j.RemoveDamaged(j.Load().Damaged[0]))
	must(t, j.CheckStart(db))
}

func TestRecordThatWasRemovedByHandLeavesNothing(t *testing.T) {
	j := Journal(t.TempDir())
	must(t, j.Begin(Outgoing{Handoff: handoff}, nil))
	must(t, os.Remove(j.OutgoingPath(handoff.ID)))
	must(t, j.RemoveSpares())
	if left, _ := filepath.Glob(string(j) + "/*/*.*"); len(left) > 0 {
		t.Errorf("it left %q", left)
	}
}
