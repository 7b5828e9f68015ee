package trim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/internal/ownership"
	"handoff/internal/syncx"
	"handoff/internal/virt"
)

const deflateLimit = 5 * time.Minute

var (
	errDeflating = errors.New("its balloon is still deflating")
	errPaused    = errors.New("it is paused with its balloon inflated; resume it")
	errMigrating = errors.New("it is being migrated with its balloon inflated")
	errSaved     = errors.New("it was saved with its balloon inflated; start it")
)

// GiveBack deflates a balloon that a trim has left inflated. It does not wait for the guest, and fails until that has
// its memory. It leaves a trim that is under way alone.
func (g Guest) GiveBack(ctx context.Context) error {
	lock, err := g.records.LockBalloon(ctx, g.uuid, 0)
	if errors.Is(err, ownership.ErrLocked) {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Release()
	_, err = g.giveBack(ctx)
	return err
}

// AwaitMemory is for a guest that is about to leave, since an older release would not give its memory back.
func (g Guest) AwaitMemory(ctx context.Context) error {
	if record, err := g.records.Load(g.uuid); err != nil || record.Inflated.IsZero() {
		return err
	}
	lock, err := g.records.LockBalloon(ctx, g.uuid, ownership.LockTimeout)
	if err != nil {
		return err
	}
	defer lock.Release()
	return g.giveBackAndWait(ctx)
}

// giveBackAndWait asks for the memory even if ctx has ended, but then does not wait. It needs the balloon's lock.
func (g Guest) giveBackAndWait(ctx context.Context) error {
	var motion motion
	for end := time.Now().Add(deflateLimit); ; syncx.Sleep(ctx, lookEvery) {
		size, err := g.giveBack(context.WithoutCancel(ctx))
		mayFollow := errors.Is(err, errDeflating) || errors.Is(err, errPaused)
		if !mayFollow || ctx.Err() != nil || motion.hasStalled(size) || time.Now().After(end) {
			return err
		}
	}
}

// giveBack returns the memory that the guest has now. It needs the balloon's lock. A guest that is off needs nothing
// more: if it is restored from a file or goes on elsewhere, the hook there finds its note.
func (g Guest) giveBack(ctx context.Context) (size int64, err error) {
	record, err := g.records.Load(g.uuid)
	if err != nil || record.Inflated.IsZero() {
		return 0, err
	}
	err = g.within(ctx, virt.CallLimit, func(found domain, state virt.State) (err error) {
		switch {
		case state != virt.Off:
			size, err = deflate(found, state)
		case g.isSaved(record.Name):
			err = errSaved
		}
		return err
	})
	if err != nil {
		return size, fmt.Errorf("the daemon keeps trying to give guest %s its memory back after a trim: %w",
			record.Name, err)
	}
	return size, g.records.NoteDeflated(g.uuid, record.Inflated)
}

// deflate leaves the note until the guest has all, or a later trim would take what it has for its size.
func deflate(found domain, state virt.State) (size int64, err error) {
	definition, err := found.Definition()
	switch {
	case err != nil || definition.TrimNote == nil: // A guest that has been started anew has none.
		return 0, err
	case state == virt.PausedByMigration: // libvirt would keep the calls below waiting.
		return 0, errMigrating
	case definition.Balloon == nil:
		return 0, found.SetTrimNote(nil)
	}
	before := *definition.TrimNote
	stats, err := found.BalloonStats()
	if err != nil {
		return 0, err
	}
	// Memory may have been unplugged.
	wanted := min(before.Memory, definition.Memory)
	// A balloon that has not moved may have its target yet. If the guest has more, an operator has set another.
	if stats.Actual <= wanted {
		if err := found.SetMemory(wanted); err != nil {
			return stats.Actual, err
		}
	}
	if definition.Balloon.StatsPeriod != before.StatsPeriod {
		if err := found.PollBalloon(before.StatsPeriod); err != nil {
			return stats.Actual, err
		}
	}
	// libvirt hears of the size up to a second late, and a migration takes its definition along.
	switch {
	case min(stats.Actual, definition.CurrentMemory) >= wanted:
		return stats.Actual, found.SetTrimNote(nil)
	case state == virt.Paused:
		return stats.Actual, errPaused
	}
	return stats.Actual, errDeflating
}
