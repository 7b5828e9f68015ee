package mover

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

func TestGuestThatMovesLeavesNothingBehind(t *testing.T) {
	w := newWorld(t)
	w.migration = func() error {
		w.expect("defined journalled saved")
		w.must(w.noteLeft())
		w.isDefined = false
		w.ending.Report = control.Record{ID: "1234", Bytes: control.Bytes{Sent: 99}, Warnings: []string{"slow"}}
		return nil
	}
	move := w.move()
	w.expectOutcome(move, control.Moved)
	w.expect("")
	if move.Handoff != "1234" || move.SentBytes != 99 || !slices.Equal(move.Warnings, []string{"slow"}) {
		t.Errorf("the handoff's report is not in %+v", move)
	}
	w.ending = local.Ending{Outcome: commit.Stay}
	again := w.move()
	if again.Outcome != control.Stayed || !again.IsElsewhere || !strings.Contains(again.Reasons[0], "it moved to") {
		t.Errorf("a later move is not told where the guest went: %+v", again)
	}
}

func TestLibvirtIsAskedForWhatTheJobWants(t *testing.T) {
	for _, c := range []struct{ autostarts, keepsSource bool }{{true, false}, {false, true}} {
		w := newWorld(t)
		w.autostarts, w.job.KeepsSource = c.autostarts, c.keepsSource
		w.move()
		uri, err := url.Parse(w.uri)
		w.must(err)
		query := uri.Query()
		asksAutostart := query.Get(protocol.MoveParameter) == protocol.WithAutostart
		namesJob := query.Get(protocol.JobParameter) == w.job.ID
		if query.Get("peer") != "edge" || !namesJob || asksAutostart != c.autostarts {
			t.Errorf("%+v: the URI is %s", c, w.uri)
		}
		const always = rpc.Live | rpc.CopyAll | protocol.PeerToPeer
		if w.flags&always != always || w.flags.Has(protocol.UndefineSource) == c.keepsSource {
			t.Errorf("%+v: the flags are %#x", c, w.flags)
		}
		if w.autostarts != c.autostarts {
			t.Errorf("%+v: the failed move has changed autostart", c)
		}
	}
}

func TestGuestThatIsShutOffMovesWithoutAMigration(t *testing.T) {
	w := newWorld(t)
	w.state, w.job.KeepsSource = virt.Off, true
	w.migration = func() error {
		w.expect("defined snapshots journalled")
		return w.noteLeft()
	}
	w.expectOutcome(w.move(), control.Moved)
	w.expect("defined snapshots")
	want := control.MoveCall{UUID: web, Peer: "edge", KeepsSource: true, Autostarts: true}
	if w.stopped != want || w.uri != "" {
		t.Errorf("the handoff got %+v, and libvirt %q", w.stopped, w.uri)
	}
}

func TestRefusalChangesNothingAndGivesEachObstacle(t *testing.T) {
	w := newWorld(t)
	w.obstacles = []string{"no room", "the name is taken; try --some-flag"}
	w.forbidChanges()
	w.expectOutcome(w.move(), control.Stayed, "no room", "the name is taken")
	w.expect(asItWas)
}

func TestDefinitionOfAGuestThatMayHaveLeftIsNotMoved(t *testing.T) {
	w := newWorld(t)
	w.state = virt.Off
	w.must(w.host.Journal().Begin(newOffer(), nil))
	w.forbidChanges()
	if move := w.move(); move.Outcome != control.Stayed || !move.IsElsewhere {
		t.Errorf("%+v", move)
	}
	w.expect(asItWas)
}

func TestDamagedRecordRefusesAMove(t *testing.T) {
	w := newWorld(t)
	w.must(w.host.Guests().MakeLockFile())
	path := filepath.Join(w.host.StateDir, "guests", web+".json")
	w.must(os.WriteFile(path, []byte("{"), 0o600))
	w.forbidChanges()
	if move := w.move(); !strings.Contains(fmt.Sprint(move.Reasons), path) {
		t.Errorf("%+v", move)
	}
}

func TestFailedMoveLeavesTheGuestAsItWas(t *testing.T) {
	for _, c := range []struct {
		libvirt string
		cause   error
		want    string
	}{
		{"handoff: broken pipe", nil, "broken pipe"},
		{"operation failed", errors.New("the link is down"), "the link is down"},
		{"write: Broken pipe", nil, "the migration was aborted through libvirt, as by `virsh domjobabort`"},
	} {
		w := newWorld(t)
		w.ending.Cause = c.cause
		w.migration = func() error {
			w.expect("defined journalled saved")
			return errors.New(c.libvirt)
		}
		w.expectOutcome(w.move(), control.Stayed, c.want)
		w.expect(asItWas)
	}
}

func TestNothingElseTouchesAGuestThatIsBeingMoved(t *testing.T) {
	w := newWorld(t)
	w.migration = func() error {
		second := w.service.Run(control.MoveJob{ID: journal.NewID(), Domain: web, Peer: "other"})
		w.expectOutcome(second, control.Stayed, ownership.ErrLocked.Error())
		if !second.IsElsewhere {
			t.Errorf("the second move: %+v", second)
		}
		w.must(w.service.PutBack(t.Context()))
		w.expect("defined journalled saved")
		return errors.New("libvirt refuses")
	}
	w.expectOutcome(w.move(), control.Stayed, "libvirt refuses")
	w.expect(asItWas)
	w.migration = w.noteLeft
	w.expectOutcome(w.move(), control.Moved)
}

func TestOutcomeFollowsTheHandoffAndNotLibvirt(t *testing.T) {
	for _, c := range []struct {
		ending  local.Ending
		libvirt error
		want    control.MoveOutcome
	}{
		{local.Ending{Outcome: commit.Move, IsConfirmed: true}, virt.ErrLost, control.Moved},
		{local.Ending{Outcome: commit.Move}, nil, control.Unsettled},
		{local.Ending{}, nil, control.Unsettled},
		{local.Ending{Outcome: commit.Stay}, nil, control.Stayed},
	} {
		w := newWorld(t)
		w.ending, w.migration = c.ending, func() error { return c.libvirt }
		if move := w.move(); move.Outcome != c.want || (len(move.Reasons) == 0) != (c.want == control.Moved) {
			t.Errorf("%+v gives %+v", c.ending, move)
		}
	}
}

var errAborted = errors.New("aborted")

func (w *world) expectAbort(key string, want error) {
	w.t.Helper()
	if isFound, err := w.service.Abort(key, errAborted); !isFound || !errors.Is(err, want) {
		w.t.Errorf("the abort has found the job: %t, with %v, want %v", isFound, err, want)
	}
}

func TestAbortBeforeTheMigrationBeginsNone(t *testing.T) {
	for _, abortAt := range []string{"before choose", "after SetAutostart", "after ForgetSnapshots"} {
		w := newWorld(t)
		w.at = func(step string) error {
			if step == abortAt {
				w.expectAbort("web", nil)
			}
			return nil
		}
		w.expectOutcome(w.move(), control.Stayed, "aborted")
		w.expect(asItWas)
		if w.uri != "" {
			t.Errorf("an abort %s let the migration begin", abortAt)
		}
	}
}

func TestAbortReachesTheHandoff(t *testing.T) {
	for _, key := range []string{"web", web} {
		w := newWorld(t)
		var heard error
		w.abort = func(cause error) error {
			heard = cause
			return nil
		}
		w.migration = func() error {
			if isFound, _ := w.service.Abort("another", errAborted); isFound {
				t.Error("the abort of another guest has found this job")
			}
			w.expectAbort(key, nil)
			return errors.New("libvirt has lost its connection")
		}
		w.expectOutcome(w.move(), control.Stayed, errAborted.Error())
		w.expect(asItWas)
		if !errors.Is(heard, errAborted) {
			t.Errorf("by %q, the handoff heard %v", key, heard)
		}
		if isFound, _ := w.service.Abort(key, errAborted); isFound {
			t.Error("the job is still there after its end")
		}
	}
}

func TestAbortThatIsTooLateSaysSoAndTheGuestMoves(t *testing.T) {
	w, errTooLate := newWorld(t), errors.New("too late")
	w.abort = func(error) error { return errTooLate }
	w.migration = func() error {
		w.expectAbort("web", errTooLate)
		return w.noteLeft()
	}
	w.expectOutcome(w.move(), control.Moved)
	w.expect("")
}
