package mover

import (
	"context"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/trim"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/preflight"
	"handoff/migrate/rpc"
)

const (
	web     = "00112233-4455-6677-8899-aabbccddeeff"
	asItWas = "defined autostarts snapshots"
)

var snapshot = domxml.Records{Snapshots: []domxml.SnapshotRecord{{Name: "first"}}}

// A world is one running guest with autostart and a snapshot. It is also that guest's libvirt and its handoff.
type world struct {
	t       *testing.T
	host    *local.Host
	service *Service
	job     control.MoveJob

	isDefined, autostarts, isPolled bool
	state                           virt.State
	records                         domxml.Records
	obstacles                       []string

	// at is called before and after each call to libvirt, as with "before Undefine". Its error is the call's.
	at func(step string) error
	// migration stands for libvirt's, or for the handoff of a guest that is shut off. At first it fails.
	migration func() error
	abort     func(cause error) error
	ending    local.Ending

	// These are what the migration was given.
	uri     string
	flags   rpc.Flags
	stopped control.MoveCall
	// trimmed has the scope of each trim.
	trimmed []trim.Scope
}

func newWorld(t *testing.T) *world {
	log := logrus.New()
	log.SetOutput(io.Discard)
	w := &world{
		t: t, isDefined: true, autostarts: true, state: virt.Running, records: snapshot,
		host:      local.NewHost(t.Context(), local.Options{StateDir: t.TempDir(), Log: log}, &config.Config{}),
		job:       control.MoveJob{ID: journal.NewID(), Domain: "web", Peer: "edge"},
		migration: func() error { return errors.New("libvirt refuses") },
		abort:     func(error) error { return nil },
		ending:    local.Ending{Outcome: commit.Stay},
	}
	w.restart()
	return w
}

// restart is a new daemon on the same state directory.
func (w *world) restart() {
	w.at = func(string) error { return nil }
	w.service = NewService(w.host, func(string) Handoff { return w })
	w.service.libvirt = w
}

func (w *world) move() control.Move { return w.service.Run(w.job) }

// moveAndDie runs a job that is to end by runtime.Goexit, which frees its lock as a crash would.
func (w *world) moveAndDie() {
	died := make(chan struct{})
	go func() {
		defer close(died)
		w.t.Errorf("the job lived: %+v", w.move())
	}()
	<-died
	w.restart()
}

// noteLeft does what the handoff does once the guest has moved. The definition is still there.
func (w *world) noteLeft() error {
	w.state = virt.Off
	w.ending = local.Ending{Outcome: commit.Move, IsConfirmed: true}
	return w.host.Guests().Edit(web, func(r *ownership.GuestRecord) { r.Departure = &ownership.Departure{Time: time.Now()} })
}

func (w *world) forbidChanges() {
	w.at = func(step string) error {
		if slices.Contains([]string{"before SetAutostart", "before ForgetSnapshots", "before migrate"}, step) {
			w.t.Errorf("the job came to %q", step)
		}
		return nil
	}
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

// expect checks what libvirt and the state directory have of the guest.
func (w *world) expect(want string) {
	w.t.Helper()
	record, err := w.host.Guests().Load(web)
	w.must(err)
	saved, err := w.host.SavedSnapshots().Of(web)
	w.must(err)
	var facts []string
	for _, fact := range []struct {
		word  string
		holds bool
	}{
		{"defined", w.isDefined}, {"autostarts", w.autostarts}, {"snapshots", reflect.DeepEqual(w.records, snapshot)},
		{"journalled", record.Move != nil}, {"saved", !saved.IsEmpty()},
	} {
		if fact.holds {
			facts = append(facts, fact.word)
		}
	}
	if got := strings.Join(facts, " "); got != want {
		w.t.Errorf("the guest is %q, want %q", got, want)
	}
}

func (w *world) expectOutcome(move control.Move, outcome control.MoveOutcome, reasons ...string) {
	w.t.Helper()
	if move.Outcome != outcome || !slices.Equal(move.Reasons, reasons) {
		w.t.Errorf("the outcome is %q for %q, want %q for %q", move.Outcome, move.Reasons, outcome, reasons)
	}
}

// call is one call to libvirt. If it fails at its second step, it has had its effect and only the reply is lost.
func (w *world) call(name string, effect func()) error {
	if err := w.at("before " + name); err != nil {
		return err
	}
	effect()
	return w.at("after " + name)
}

func (w *world) query(name string) error { return w.at("before " + name) }

func (w *world) find(context.Context, string) (guest, error) {
	if !w.isDefined {
		return guest{}, virt.ErrNoDomain
	}
	return guest{web, "web"}, w.query("find")
}

func (w *world) withDomain(_ context.Context, _ string, use func(domain, virt.State) error) error {
	if err := w.query("withDomain"); err != nil {
		return err
	}
	if !w.isDefined {
		return use(nil, virt.Off)
	}
	return use(w, w.state)
}

func (w *world) choose(context.Context, string, string) (preflight.Choice, error) {
	choice := preflight.Choice{Flags: "--copy-storage-all", IsStopped: w.state == virt.Off}
	choice.Obstacles = w.obstacles
	return choice, w.query("choose")
}

func (w *world) migrate(_, uri string, flags rpc.Flags) error {
	w.uri, w.flags = uri, flags
	if err := w.query("migrate"); err != nil {
		return err
	}
	return w.migration()
}

func (w *world) trimmer(string) trimmer { return w }

func (w *world) Trim(_ context.Context, scope trim.Scope) ([]string, error) {
	return []string{"it is paused"}, w.call("Trim", func() { w.trimmed = append(w.trimmed, scope) })
}

func (w *world) GiveBack(context.Context) error    { return w.query("GiveBack") }
func (w *world) AwaitMemory(context.Context) error { return w.query("AwaitMemory") }

func (*world) UsePoint(local.Point) {}

func (w *world) MoveStopped(call control.MoveCall) error {
	w.stopped = call
	return w.migration()
}

func (w *world) SetLimit(int64)                   {}
func (w *world) Progress() *control.Transfer      { return nil }
func (w *world) Abort(cause error) error          { return w.abort(cause) }
func (w *world) End(context.Context) local.Ending { return w.ending }
func (w *world) Job() (virt.Job, error)           { return virt.Job{}, w.query("Job") }
func (w *world) Autostarts() (bool, error)        { return w.autostarts, w.query("Autostarts") }
func (w *world) StoredXML() (string, error)       { return "<domain/>", w.query("StoredXML") }
func (w *world) Records() (domxml.Records, error) { return w.records, w.query("Records") }

func (w *world) SetAutostart(isOn bool) error {
	return w.call("SetAutostart", func() { w.autostarts = isOn })
}

func (w *world) Redefine(records domxml.Records) error {
	return w.call("Redefine", func() { w.records = records })
}

func (w *world) ForgetSnapshots(domxml.Records) error {
	return w.call("ForgetSnapshots", func() { w.records = domxml.Records{} })
}

func (w *world) PollBalloon(seconds int32) error {
	return w.call("PollBalloon", func() { w.isPolled = seconds > 0 })
}

func (w *world) Undefine() error {
	return w.call("Undefine", func() { w.isDefined = false })
}
