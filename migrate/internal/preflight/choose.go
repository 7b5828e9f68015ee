package preflight

import (
	"context"

	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/migrate/internal/local"
)

// A Choice is a way to move a guest, with its obstacles.
type Choice struct {
	control.Check
	Way control.Way
	// Flags are those that `virsh migrate` has for the way. A guest that is shut off has none.
	Flags     string
	IsStopped bool
}

// Choose is the answer of both `handoff check` and `handoff move`. It returns the first way that meets no
// obstacle, or else the last, with its obstacles.
func Choose(ctx context.Context, host *local.Host, peer, name string) (Choice, error) {
	return firstUnobstructed(ctx, host, peer, name, func(domain virt.Domain, state virt.State) []Choice {
		if state == virt.Off {
			return []Choice{{Way: control.Way{Persistent: true, WithRecords: true}, IsStopped: true}}
		}
		return waysToMove(host.Tracker.Tracks(domain.UUID()))
	})
}

// waysToMove go from the one that reads least to the one that reads most.
func waysToMove(isTracked bool) []Choice {
	choices := []Choice{
		{Way: control.Way{Uncopied: true}, Flags: "--unsafe"},
		{Way: control.Way{Incremental: true}, Flags: "--copy-storage-inc"},
		{Flags: "--copy-storage-all"},
	}
	if isTracked {
		choices[0] = Choice{Way: control.Way{Tunnelled: true}, Flags: "--tunnelled --unsafe"}
	}
	for i := range choices {
		choices[i].Way.Persistent = true
		choices[i].Way.WithRecords = true
	}
	return choices
}
