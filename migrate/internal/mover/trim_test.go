package mover

import (
	"errors"
	"reflect"
	"slices"
	"testing"

	"handoff/internal/control"
	"handoff/internal/trim"
)

func TestOnlyAMoveThatAsksIsTrimmed(t *testing.T) {
	w := newWorld(t)
	w.move()
	if len(w.trimmed) > 0 {
		t.Fatalf("it has trimmed %+v unasked", w.trimmed)
	}
	w.job.Trims = true
	move := w.move()
	w.expectOutcome(move, control.Stayed, "libvirt refuses")
	if want := []trim.Scope{{Disks: true}, {Memory: true}}; !reflect.DeepEqual(w.trimmed, want) {
		t.Errorf("it has trimmed %+v, want %+v", w.trimmed, want)
	}
	if !slices.Equal(move.Warnings, []string{"it is paused"}) {
		t.Errorf("the warnings are %q", move.Warnings)
	}
}

func TestGuestThatLacksMemoryStays(t *testing.T) {
	for _, failing := range []string{"before AwaitMemory", "after Trim"} {
		w := newWorld(t)
		w.job.Trims = true
		w.at = func(step string) error {
			if step == failing {
				return errors.New("its balloon is inflated")
			}
			return nil
		}
		w.expectOutcome(w.move(), control.Stayed, "its balloon is inflated")
		w.expect(asItWas)
	}
}
