package daemon

import (
	"strings"
	"testing"

	"handoff/internal/control"
)

func TestLatenessIsAnnouncedOnceUntilItEnds(t *testing.T) {
	late := lateness{}
	for _, step := range []struct {
		state control.ReplicaState
		want  string
	}{
		{control.ReplicaFirstCopy, ""}, {control.ReplicaCurrent, ""}, {control.ReplicaLate, "late"},
		{control.ReplicaBehind, ""}, {control.ReplicaPaused, ""}, {control.ReplicaLate, ""},
		{control.ReplicaCurrent, "current"}, {control.ReplicaBehind, "late"},
		{control.ReplicaStopped, ""}, {control.ReplicaLate, "late"},
	} {
		var names []string
		for _, event := range late.update([]control.Replica{{UUID: "u", State: step.state}}) {
			names = append(names, string(event.Event))
		}
		if got := strings.Join(names, " "); got != step.want {
			t.Fatalf("the state %q gives the events %q, want %q", step.state, got, step.want)
		}
	}
}
