package mover

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/preflight"
	"handoff/migrate/rpc"
)

const web = "00112233-4455-6677-8899-aabbccddeeff"

// A world is one running guest with autostart and a snapshot, its libvirt and its handoff.
type world struct {
	t       *testing.T
	host    *local.Host
	service *Service

	isDefined, autostarts, isPolled bool
	state                           virt.State
	records                         virt.Records

	// changed is called after each change to the guest, and migration in place of libvirt's.
	changed   func()
	migration func() error
	ending    local.Ending
}

func newWorld(t *testing.T) *world {
	log := logrus.New()
	log.SetOutput(io.Discard)
	w := &world{
		t: t, isDefined: true, autostarts: true, state: virt.Running, changed: func() {}, ending: local.Ending{Outcome: commit.Stay},
		records: virt.Records{Snapshots: []virt.Record{{Name: "first"}}},
		host:    local.NewHost(t.Context(), local.Options{StateDir: t.TempDir(), Log: log}, &config.Config{}),
	}
	w.migration = func() error { return errors.New("libvirt refuses") }
	w.restart()
	return w
}

func (w *world) restart() {
	w.service = NewService(w.host, func(string) Handoff { return w })
	w.service.libvirt = w
}

func (w *world) move() control.Move {
	return w.service.Run(control.MoveJob{ID: journal.NewID(), Domain: "web", Peer: "edge"})
}

// moveAndDie runs a job that is to end by runtime.Goexit, which frees its lock as a crash would.
func (w *world) moveAndDie() {
	died := make(chan struct{})
	go func() {
		defer close(died)
		w.t.Errorf("the job lived: %+v", w.move())
	}()
	<-died
	w.changed = func() {}
	w.restart()
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) expect(want string) {
	w.t.Helper()
	record, err := w.host.Guests().Load(web)
	w.must(err)
	stashed, err := w.host.Stash().Of(web)
	w.must(err)
	var facts []string
	for _, fact := range []struct {
		word  string
		holds bool
	}{
		{"defined", w.isDefined}, {"autostarts", w.autostarts}, {"snapshots", !w.records.IsEmpty()},
		{"journalled", record.Move != nil}, {"stashed", !stashed.IsEmpty()},
	} {
		if fact.holds {
			facts = append(facts, fact.word)
		}
	}
	if got := strings.Join(facts, " "); got != want {
		w.t.Errorf("the guest is %q, want %q", got, want)
	}
}

func (w *world) noteLeft() {
	w.state = virt.Off
	w.must(w.host.Guests().Edit(web, func(r *ownership.Record) { r.Departure = &ownership.Departure{} }))
}

func (w *world) find(context.Context, string) (guest, error) { return guest{web, "web"}, nil }

func (w *world) withDomain(_ context.Context, _ string, use func(domain, virt.State) error) error {
	if !w.isDefined {
		return use(nil, virt.Off)
	}
	return use(w, w.state)
}

func (w *world) choose(context.Context, string, string) (preflight.Choice, error) {
	return preflight.Choice{}, nil
}

func (w *world) migrate(string, string, rpc.Flags) error { return w.migration() }
func (w *world) MoveStopped(control.MoveCall) error      { return w.migration() }
func (w *world) Abort(error) error                       { return nil }
func (w *world) End(context.Context) local.Ending        { return w.ending }
func (w *world) Job() (virt.Job, error)                  { return virt.Job{}, nil }
func (w *world) Autostarts() (bool, error)               { return w.autostarts, nil }
func (w *world) StoredXML() (string, error)              { return "<domain/>", nil }
func (w *world) Records() (virt.Records, error)          { return w.records, nil }

func (w *world) change(change func()) error {
	change()
	w.changed()
	return nil
}

func (w *world) SetAutostart(isOn bool) error        { return w.change(func() { w.autostarts = isOn }) }
func (w *world) Redefine(records virt.Records) error { return w.change(func() { w.records = records }) }
func (w *world) ForgetSnapshots(virt.Records) error  { return w.Redefine(virt.Records{}) }
func (w *world) PollBalloon(seconds int32) error {
	return w.change(func() { w.isPolled = seconds > 0 })
}
func (w *world) Undefine() error { return w.change(func() { w.isDefined = false }) }

const asItWas = "defined autostarts snapshots"

func TestFailedMoveLeavesTheGuestAsItWas(t *testing.T) {
	w := newWorld(t)
	w.migration = func() error {
		w.expect("defined journalled stashed")
		return errors.New("handoff: broken pipe")
	}
	if move := w.move(); move.Outcome != control.Stayed || fmt.Sprint(move.Reasons) != "[broken pipe]" {
		t.Errorf("%+v", move)
	}
	w.expect(asItWas)
}

func TestCrashAfterAnyChangeIsMended(t *testing.T) {
	const changes = 4 // Autostart and the records are each taken, and put back.
	for crashAt := range changes {
		w, count := newWorld(t), 0
		w.changed = func() {
			if count == crashAt {
				runtime.Goexit()
			}
			count++
		}
		w.moveAndDie()
		w.must(w.service.PutBack(t.Context()))
		w.expect(asItWas)
	}
}

func TestNothingIsPutBackWhileTheGuestMayHaveLeft(t *testing.T) {
	for outcome, want := range map[commit.Outcome]string{commit.Stay: asItWas, commit.Move: ""} {
		w := newWorld(t)
		offer := journal.Outgoing{Handoff: journal.Handoff{ID: journal.NewID(), UUID: web}, State: commit.SourceState{Offered: true}}
		w.migration = func() error {
			w.must(w.host.Journal().Begin(offer, nil))
			runtime.Goexit()
			return nil
		}
		w.moveAndDie()
		w.must(w.service.PutBack(t.Context()))
		w.expect("defined journalled stashed")
		if outcome == commit.Move {
			w.noteLeft()
		}
		w.must(w.host.Journal().Remove(offer))
		w.must(w.service.PutBack(t.Context()))
		w.expect(want)
	}
}

func TestNothingElseTouchesAGuestThatIsBeingMoved(t *testing.T) {
	w := newWorld(t)
	w.migration = func() error {
		if second := w.move(); second.Outcome != control.Stayed || !second.IsElsewhere {
			t.Errorf("the second move: %+v", second)
		}
		w.must(w.service.PutBack(t.Context()))
		w.expect("defined journalled stashed")
		return errors.New("libvirt refuses")
	}
	w.move()
	w.expect(asItWas)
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

func TestAbortBeforeTheMigrationBeginsNone(t *testing.T) {
	w := newWorld(t)
	w.changed = func() {
		if isFound, err := w.service.Abort("web", errors.New("aborted")); !isFound || err != nil {
			t.Errorf("found: %t, with %v", isFound, err)
		}
	}
	w.migration = func() error {
		t.Error("it began")
		return nil
	}
	if move := w.move(); move.Outcome != control.Stayed || fmt.Sprint(move.Reasons) != "[aborted]" {
		t.Errorf("%+v", move)
	}
	w.expect(asItWas)
}

func TestDamagedRecordRefusesAMove(t *testing.T) {
	w := newWorld(t)
	w.must(w.host.Guests().MakeLockFile())
	path := filepath.Join(w.host.StateDir, "guests", web+".json")
	w.must(os.WriteFile(path, []byte("{"), 0o600))
	w.changed = func() { t.Error("the guest was changed") }
	if move := w.move(); !strings.Contains(fmt.Sprint(move.Reasons), path) {
		t.Errorf("%+v", move)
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
