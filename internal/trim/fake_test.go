package trim

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

const (
	uuid = "00112233-4455-6677-8899-aabbccddeeff"
	mib  = 1 << 20
	// size is what the guest has of its 2 GiB, and period that of its statistics.
	size   = 1000 * mib
	period = 30
)

var everything = Scope{Disks: true, Memory: true}

// A fake is a guest, its QEMU and its libvirt. It runs in the time of testing/synctest.
type fake struct {
	Guest
	t          *testing.T
	state      virt.State
	definition domxml.Definition
	paths      []virt.TrimmedPath
	fstrims    int
	hasSave    bool

	// used cannot be dropped, and cached can. growth is added to used each second.
	used, cached, growth int64
	// speed is how far the balloon moves in a second. Without a driver it neither moves nor reports.
	speed          int64
	hasDriver      bool
	actual, target int64
	reported       virt.BalloonStats
	now            time.Time

	leastActual, leastUsable int64
	// at is called before each call to libvirt. Its error is the call's.
	at func(call string) error
}

func newFake(t *testing.T) *fake {
	f := &fake{
		t: t, state: virt.Running, used: 200 * mib, cached: 300 * mib, speed: 200 * mib, hasDriver: true,
		actual: size, target: size, leastActual: size, leastUsable: size, now: time.Now(),
		at: func(string) error { return nil },
		definition: domxml.Definition{
			Name: "web", Memory: 2048 * mib, CurrentMemory: size, Agent: domxml.AgentConnected,
			Balloon: &domxml.Balloon{StatsPeriod: period}, Disks: []domxml.Disk{{Target: "vda", Discards: true}},
		},
	}
	// These are old, and say that all is free.
	f.reported = virt.BalloonStats{Unused: size, Usable: size, LastUpdate: 1}
	f.Guest = Guest{
		records: ownership.Store(t.TempDir()), uuid: uuid, isSaved: func(string) bool { return f.hasSave },
		connect: func(ctx context.Context, use func(domain, virt.State) error) error {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if f.state == virt.Off {
				return use(nil, f.state)
			}
			return use(f, f.state)
		},
	}
	return f
}

// call lets the guest run until now.
func (f *fake) call(name string) error {
	const ticksPerSecond = 10
	for f.now.Before(time.Now()) {
		f.now = f.now.Add(time.Second / ticksPerSecond)
		if f.state != virt.Running || !f.hasDriver {
			continue
		}
		stride := f.speed / ticksPerSecond
		f.actual += min(max(f.target-f.actual, -stride), stride)
		f.used += f.growth / ticksPerSecond
		usable := f.actual - f.used
		f.cached = min(f.cached, usable)
		f.leastActual = min(f.leastActual, f.actual)
		f.leastUsable = min(f.leastUsable, usable)
		if f.now.Nanosecond() != 0 {
			continue
		}
		f.definition.CurrentMemory = f.actual
		if f.definition.Balloon != nil && f.definition.Balloon.StatsPeriod == 1 {
			f.reported = virt.BalloonStats{Unused: max(usable-f.cached, mib), Usable: usable, LastUpdate: f.now.Unix()}
		}
	}
	err := f.at(name)
	if f.state == virt.Off {
		return errors.New("domain is not running")
	}
	return err
}

func (f *fake) Definition() (*domxml.Definition, error) {
	err := f.call("Definition")
	definition := f.definition
	if definition.Balloon != nil {
		definition.Balloon = new(*definition.Balloon)
	}
	return &definition, err
}

func (f *fake) TrimFileSystems(time.Duration) ([]virt.TrimmedPath, error) {
	f.fstrims++
	return f.paths, f.call("TrimFileSystems")
}

func (f *fake) BalloonStats() (virt.BalloonStats, error) {
	err := f.call("BalloonStats")
	stats := f.reported
	stats.Actual = f.actual
	return stats, err
}

func (f *fake) PollBalloon(seconds int32) error {
	err := f.call("PollBalloon")
	if err == nil {
		f.definition.Balloon.StatsPeriod = seconds
	}
	return err
}

func (f *fake) SetMemory(bytes int64) error {
	if bytes > f.definition.Memory {
		return errors.New("cannot set memory higher than max memory")
	}
	err := f.call("SetMemory")
	if err == nil {
		f.target = bytes
	}
	return err
}

func (f *fake) SetTrimNote(note *domxml.TrimNote) error {
	err := f.call("SetTrimNote")
	if err == nil {
		f.definition.TrimNote = note
	}
	return err
}

// whenInflated calls do once, at the first call that finds the balloon inflated.
func (f *fake) whenInflated(do func()) {
	f.at = func(string) error {
		if f.actual < size {
			f.at = func(string) error { return nil }
			do()
		}
		return nil
	}
}

// trim expects one warning for each of the words, in their order.
func (f *fake) trim(scope Scope, words ...string) {
	f.t.Helper()
	warnings, err := f.Trim(f.t.Context(), scope)
	if err != nil || len(warnings) != len(words) {
		f.t.Fatalf("it warns %q and ends with %v, want %q", warnings, err, words)
	}
	for i, warning := range warnings {
		if !strings.Contains(warning, words[i]) {
			f.t.Errorf("it warns %q, want %q", warning, words[i])
		}
	}
}

// keepGivingBack does as the daemon does.
func (f *fake) keepGivingBack() (err error) {
	for range 60 {
		if err = f.GiveBack(f.t.Context()); err == nil {
			break
		}
		time.Sleep(time.Second / 2)
	}
	return err
}

func (f *fake) isNoted() bool {
	record, err := f.records.Load(uuid)
	return err != nil || !record.IsEmpty()
}

func (f *fake) expectAsItWas() {
	f.t.Helper()
	if f.target != size || f.actual != size || f.definition.CurrentMemory != size {
		f.t.Errorf("the target is %d MiB, the guest has %d, and libvirt says %d",
			f.target/mib, f.actual/mib, f.definition.CurrentMemory/mib)
	}
	if got := f.definition.Balloon.StatsPeriod; got != period || f.isNoted() || f.definition.TrimNote != nil {
		f.t.Errorf("the period is %d s, the note is %v, and the record is kept: %t", got, f.definition.TrimNote, f.isNoted())
	}
}
