package trim

import (
	"context"
	"fmt"
	"time"

	"handoff/internal/virt"
)

const (
	// A trim of terabytes takes minutes.
	fstrimLimit = 10 * time.Minute
	// The guest chooses how much its agent says.
	mostPathsNamed = 3
)

// trimDisks returns warnings. There is nothing to put back, and a trim that we stop waiting for does no harm.
func (g Guest) trimDisks(ctx context.Context) (warnings []string) {
	var paths []virt.TrimmedPath
	err := g.within(ctx, fstrimLimit+virt.CallLimit, func(found domain, state virt.State) (err error) {
		if state != virt.Running {
			return errNotRunning
		}
		paths, err = found.TrimFileSystems(fstrimLimit)
		return err
	})
	if err != nil {
		return []string{fmt.Sprintf("its disks may not be trimmed: %.300q; run `fstrim -a` in the guest", err)}
	}
	for _, path := range paths {
		if path.Error != "" && len(warnings) < mostPathsNamed {
			warnings = append(warnings, fmt.Sprintf("its file system %.100q is not trimmed: the agent says %.200q",
				path.Path, path.Error))
		}
	}
	return warnings
}
