package daemon

import (
	"testing"

	"handoff/internal/control"
)

func TestOnlyHandoffsUnderWayHoldUpIndexing(t *testing.T) {
	for phase, want := range map[control.Phase]bool{
		control.Preparing: true, control.Copying: true, control.Switching: true, control.Settling: false,
		control.Unknown: false,
	} {
		if got := needsCoresAndDisks(control.Handoff{Phase: phase}); got != want {
			t.Errorf("in phase %s: %t", phase, got)
		}
	}
}
