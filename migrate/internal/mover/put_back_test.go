package mover

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"handoff/internal/control"
	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
)

// A course is one way for a job to go.
type course struct {
	setUp func(*world)
	// changes are the calls that it must make, and onceLeft is what remains of the guest if it leaves.
	changes  []string
	onceLeft string
}

var courses = map[string]course{
	"it stays": {
		setUp:   func(*world) {},
		changes: []string{"SetAutostart", "ForgetSnapshots", "Redefine", "SetAutostart"},
	},
	"it leaves": {
		setUp:   func(w *world) { w.migration = w.noteLeft },
		changes: []string{"SetAutostart", "ForgetSnapshots", "Undefine"},
	},
	"it leaves a copy": {
		setUp:    func(w *world) { w.migration, w.job.KeepsSource = w.noteLeft, true },
		changes:  []string{"SetAutostart", "ForgetSnapshots", "Redefine"},
		onceLeft: "defined snapshots",
	},
}

// steps runs the course undisturbed, and lists the points before and after its calls to libvirt.
func (c course) steps(t *testing.T) (steps []string) {
	w := newWorld(t)
	c.setUp(w)
	var changes []string
	w.at = func(step string) error {
		steps = append(steps, step)
		if name, isChange := strings.CutPrefix(step, "after "); isChange {
			changes = append(changes, name)
		}
		return nil
	}
	w.move()
	if !slices.Equal(changes, c.changes) {
		t.Fatalf("the job has made the changes %q, want %q", changes, c.changes)
	}
	return steps
}

// atEachStep has disturb run a job once for each step of each course, with a fault at that step. One round of putting
// back must then leave the guest as it should be.
func atEachStep(t *testing.T, fault func() error, disturb func(*world)) {
	for name, c := range courses {
		for i, step := range c.steps(t) {
			t.Run(fmt.Sprintf("%s/%d %s", name, i, step), func(t *testing.T) {
				t.Parallel()
				w, taken := newWorld(t), 0
				c.setUp(w)
				w.at = func(string) error {
					taken++
					if taken == i+1 {
						return fault()
					}
					return nil
				}
				disturb(w)
				w.must(w.service.PutBack(t.Context()))
				if w.ending.Outcome == commit.Move {
					w.expect(c.onceLeft)
				} else {
					w.expect(asItWas)
				}
			})
		}
	}
}

func TestCrashAtAnyStepIsMended(t *testing.T) {
	crash := func() error {
		runtime.Goexit()
		return nil
	}
	atEachStep(t, crash, (*world).moveAndDie)
}

func TestFailureAtAnyStepIsReportedAndMended(t *testing.T) {
	errFault := errors.New("libvirtd has restarted")
	atEachStep(t, func() error { return errFault }, func(w *world) {
		move := w.move()
		hasLeft := w.ending.Outcome == commit.Move
		isReported := strings.Contains(fmt.Sprint(move.Reasons, move.Warnings), errFault.Error())
		if !isReported || (move.Outcome == control.Moved) != hasLeft {
			w.t.Errorf("%+v", move)
		}
	})
}

func TestNextMoveMendsWhatACrashHasLeft(t *testing.T) {
	w := newWorld(t)
	w.migration = func() error {
		runtime.Goexit()
		return nil
	}
	w.moveAndDie()
	w.expect("defined journalled saved")
	w.migration = func() error { return errors.New("libvirt refuses") }
	w.expectOutcome(w.move(), control.Stayed, "libvirt refuses")
	w.expect(asItWas)
}

// newOffer is the journal's record of a handoff whose outcome is open.
func newOffer() journal.Outgoing {
	return journal.Outgoing{
		Handoff: journal.Handoff{ID: journal.NewID(), UUID: web}, State: commit.SourceState{Offered: true},
	}
}

func TestNothingIsPutBackWhileTheGuestMayHaveLeft(t *testing.T) {
	for outcome, want := range map[commit.Outcome]string{commit.Stay: asItWas, commit.Move: ""} {
		w, offer := newWorld(t), newOffer()
		w.migration = func() error {
			w.must(w.host.Journal().Begin(offer, nil))
			runtime.Goexit()
			return nil
		}
		w.moveAndDie()
		w.must(w.service.PutBack(t.Context()))
		w.expect("defined journalled saved")
		if outcome == commit.Move {
			w.must(w.noteLeft())
		}
		w.must(w.host.Journal().Remove(offer))
		w.must(w.service.PutBack(t.Context()))
		w.expect(want)
	}
}

func TestBalloonOfAKilledCommandIsPutBack(t *testing.T) {
	w := newWorld(t)
	done, err := w.host.Guests().NoteBalloonPolled(web)
	w.must(err)
	w.isPolled = true
	done(false)
	w.must(w.service.PutBack(t.Context()))
	if w.isPolled {
		t.Error("it is still polled")
	}
}
