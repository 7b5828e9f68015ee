package trim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

func withFake(t *testing.T, name string, test func(*testing.T, *fake)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { test(t, newFake(t)) })
	})
}

func TestBalloonTakesWhatIsFree(t *testing.T) {
	for name, c := range map[string]struct{ used, cached, wantLeast int64 }{
		"the cache stays":              {200 * mib, 300 * mib, 500 * mib},
		"without one, a margin stays":  {200 * mib, 0, 300 * mib},
		"a full guest gives nothing":   {920 * mib, 0, size},
		"one full of cache gives none": {200 * mib, 800 * mib, size},
	} {
		withFake(t, name, func(t *testing.T, f *fake) {
			f.used, f.cached = c.used, c.cached
			f.trim(everything)
			if f.leastActual != c.wantLeast || f.fstrims != 1 {
				t.Errorf("the guest was left %d MiB, want %d; %d fstrims", f.leastActual/mib, c.wantLeast/mib, f.fstrims)
			}
			f.expectAsItWas()
		})
	}
}

func TestGuestThatGrowsKeepsRoom(t *testing.T) {
	for name, speed := range map[string]int64{"a fast balloon": 2000 * mib, "a slow one": 40 * mib} {
		withFake(t, name, func(t *testing.T, f *fake) {
			f.cached, f.speed, f.growth = 0, speed, 45*mib
			f.at = func(string) error {
				if f.used > 700*mib {
					f.growth = 0
				}
				return nil
			}
			if _, err := f.Trim(t.Context(), everything); err != nil || f.leastUsable <= 0 || f.leastActual == size {
				t.Errorf("%v; the guest was left %d MiB, with %d usable", err, f.leastActual/mib, f.leastUsable/mib)
			}
			f.expectAsItWas()
		})
	}
}

func TestWhatCannotBeTrimmedIsNamed(t *testing.T) {
	for name, c := range map[string]struct {
		edit        func(*fake)
		words       string
		wantFstrims int
		inflates    bool
	}{
		"shut off":   {func(f *fake) { f.state = virt.Off }, "shut off", 0, false},
		"paused":     {func(f *fake) { f.state = virt.Paused }, "paused", 0, false},
		"no channel": {func(f *fake) { f.definition.Agent = domxml.NoAgent }, "add a channel", 0, true},
		"no agent":   {func(f *fake) { f.definition.Agent = domxml.AgentDisconnected }, "start qemu-guest", 0, true},
		"no discard": {func(f *fake) { f.definition.Disks[0].Discards = false }, "discard='unmap'", 0, true},
		"no balloon": {func(f *fake) { f.definition.Balloon = nil }, "<memballoon", 1, false},
		"no driver":  {func(f *fake) { f.hasDriver = false }, "virtio_balloon", 1, false},
		"stuck":      {func(f *fake) { f.speed = 0 }, "stopped inflating", 1, false},
		"a file system": {func(f *fake) {
			f.paths = []virt.TrimmedPath{{Path: "/"}, {Path: "/srv", Error: "trim not supported"}}
		}, "/srv", 1, true},
		"one disk of three": {func(f *fake) {
			f.definition.Disks = append(f.definition.Disks, domxml.Disk{Target: "vdb"}, domxml.Disk{ReadOnly: true})
		}, "disk vdb", 1, true},
		"the agent fails": {func(f *fake) {
			f.at = func(call string) error { return map[string]error{"TrimFileSystems": virt.ErrAgentRefuses}[call] }
		}, "fstrim -a", 1, true},
	} {
		withFake(t, name, func(t *testing.T, f *fake) {
			c.edit(f)
			f.trim(everything, c.words)
			if f.fstrims != c.wantFstrims || f.leastActual < size != c.inflates || f.target != size || f.isNoted() {
				t.Errorf("%d fstrims; the guest was left %d MiB, and is to have %d",
					f.fstrims, f.leastActual/mib, f.target/mib)
			}
		})
	}
}

func TestScope(t *testing.T) {
	withFake(t, "a replica's", func(t *testing.T, f *fake) {
		f.definition.Disks = append(f.definition.Disks, domxml.Disk{Target: "vdb"})
		f.trim(Scope{Disks: true, Excluded: []string{"vdb"}})
		if f.fstrims != 1 || f.leastActual != size {
			t.Errorf("%d fstrims, and the guest was left %d MiB", f.fstrims, f.leastActual/mib)
		}
	})
	for _, c := range []struct {
		check     control.Check
		wantDisks bool
	}{
		{control.Check{Flags: "--tunnelled --unsafe"}, true},
		{control.Check{Flags: "--unsafe"}, false},
		{control.Check{IsByReplica: true}, false},
		{control.Check{IsByReplica: true, IsIncomplete: true}, true},
	} {
		if got := ForMove(c.check); got.Disks != c.wantDisks || !got.Memory {
			t.Errorf("%+v trims %+v", c.check, got)
		}
	}
}

// A goroutine that ends by runtime.Goexit frees its lock and does no more, as a daemon that is killed.
func TestMemoryComesBackAfterAnyCall(t *testing.T) {
	for name, strike := range map[string]func(abort func()) error{
		"a kill":    func(func()) error { runtime.Goexit(); return nil },
		"a failure": func(func()) error { return virt.ErrLost },
		"an abort":  func(abort func()) error { abort(); return nil },
	} {
		const mostCalls = 500
		for nth, hasStruck := 1, true; hasStruck && nth < mostCalls; nth++ {
			hasStruck = false
			withFake(t, name, func(t *testing.T, f *fake) {
				ctx, abort := context.WithCancel(t.Context())
				defer abort()
				f.speed = 1000 * mib
				calls := 0
				f.at = func(string) error {
					if calls++; calls != nth {
						return nil
					}
					hasStruck = true
					return strike(abort)
				}
				var trimming sync.WaitGroup
				trimming.Go(func() { _, _ = f.Trim(ctx, everything) }) // The strike decides how it ends.
				trimming.Wait()
				if err := f.keepGivingBack(); err != nil {
					t.Error(err)
				}
				f.expectAsItWas()
			})
		}
	}
}

func TestAbortAsksForTheMemoryAtOnce(t *testing.T) {
	withFake(t, "while inflating", func(t *testing.T, f *fake) {
		ctx, abort := context.WithCancel(t.Context())
		f.whenInflated(abort)
		if _, err := f.Trim(ctx, everything); !errors.Is(err, context.Canceled) || f.target != size {
			t.Errorf("it ends with %v, and the target is %d MiB", err, f.target/mib)
		}
	})
}

func TestGuestThatStopsWhileInflated(t *testing.T) {
	pause := func(t *testing.T, f *fake) {
		f.whenInflated(func() { f.state = virt.Paused })
		if _, err := f.Trim(t.Context(), everything); !errors.Is(err, errPaused) {
			t.Fatalf("it ends with %v", err)
		}
	}
	withFake(t, "paused, it may not leave", func(t *testing.T, f *fake) {
		pause(t, f)
		if err := f.AwaitMemory(t.Context()); !errors.Is(err, errPaused) {
			t.Errorf("it ends with %v", err)
		}
		f.state = virt.Running
		f.trim(everything)
		f.expectAsItWas()
	})
	withFake(t, "saved", func(t *testing.T, f *fake) {
		pause(t, f)
		f.state, f.hasSave, f.target = virt.Off, true, f.actual
		if err := f.keepGivingBack(); !errors.Is(err, errSaved) {
			t.Errorf("it ends with %v", err)
		}
		f.state = virt.Running
		if err := f.keepGivingBack(); err != nil {
			t.Error(err)
		}
		f.expectAsItWas()
	})
	withFake(t, "paused, and the move aborted", func(t *testing.T, f *fake) {
		ctx, abort := context.WithCancel(t.Context())
		f.whenInflated(func() {
			f.state = virt.Paused
			abort()
		})
		if warnings, _ := f.Trim(ctx, everything); !strings.Contains(fmt.Sprint(warnings), "resume it") {
			t.Errorf("it warns %q", warnings)
		}
	})
	for name, runsHook := range map[string]bool{"restored from a file": true, "restored without the hook": false} {
		withFake(t, name, func(t *testing.T, f *fake) {
			f.whenInflated(func() { f.state = virt.Off })
			f.trim(everything, "1024000KiB --live")
			f.state = virt.Running
			if !runsHook {
				f.trim(everything, "an earlier trim")
			} else if err := cmp.Or(f.records.NoteInflated(uuid, "web"), f.keepGivingBack()); err != nil {
				t.Error(err)
			}
			f.expectAsItWas()
		})
	}
	withFake(t, "arriving by a stock migration", func(t *testing.T, f *fake) {
		pause(t, f)
		f.state = virt.PausedByMigration
		f.at = func(call string) error { return map[string]error{"BalloonStats": virt.ErrSilent}[call] }
		if err := f.GiveBack(t.Context()); !errors.Is(err, errMigrating) {
			t.Errorf("it ends with %v", err)
		}
	})
	for name, c := range map[string]struct {
		state           virt.State
		isNewRun        bool
		maximum, actual int64
	}{
		"shut off":                  {virt.Off, true, 2048 * mib, size},
		"started anew with less":    {virt.Running, true, 2048 * mib, 512 * mib},
		"with memory unplugged":     {virt.Running, false, 512 * mib, 512 * mib},
		"given more by an operator": {virt.Running, false, 2048 * mib, 1500 * mib},
	} {
		withFake(t, name, func(t *testing.T, f *fake) {
			pause(t, f)
			f.state, f.definition.Memory, f.actual, f.target = c.state, c.maximum, c.actual, c.actual
			if c.isNewRun {
				f.definition.TrimNote = nil
			}
			if err := f.keepGivingBack(); err != nil || f.target != c.actual || f.isNoted() {
				t.Errorf("it ends with %v, and the target is %d MiB", err, f.target/mib)
			}
		})
	}
}

func TestRestoreWhileTheDaemonLooksIsNotForgotten(t *testing.T) {
	withFake(t, "the guest was off", func(t *testing.T, f *fake) {
		f.state = virt.Off
		noted := f.records.NoteInflated(uuid, "web")
		f.isSaved = func(name string) bool {
			time.Sleep(time.Millisecond)
			return f.records.NoteInflated(uuid, name) != nil
		}
		if err := cmp.Or(noted, f.GiveBack(t.Context())); err != nil || !f.isNoted() {
			t.Errorf("it ends with %v, and the record is kept: %t", err, f.isNoted())
		}
	})
}

func TestDaemonLeavesATrimUnderWayAlone(t *testing.T) {
	withFake(t, "while inflating", func(t *testing.T, f *fake) {
		f.whenInflated(func() {
			if err := f.GiveBack(t.Context()); err != nil || f.target == size {
				t.Errorf("it ends with %v, and the target is %d MiB", err, f.target/mib)
			}
		})
		f.trim(everything)
	})
}
