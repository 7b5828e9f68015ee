package trim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/internal/fault"
	"handoff/internal/ownership"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

const (
	// The guest keeps a tenth of its memory available, and at least leastMargin.
	marginShare = 10
	leastMargin = 64 << 20
	// Each step waits for new statistics, which less than this is not worth.
	leastStep = 4 << 20

	inflateLimit = 5 * time.Minute
	// patience is for statistics that do not come, and for a balloon that does not move.
	patience  = 10 * time.Second
	lookEvery = 100 * time.Millisecond
)

var (
	errNotRunning = errors.New("the guest no longer runs")
	errNoStats    = errors.New("its balloon reports no statistics; load the driver virtio_balloon in the guest")
	errResized    = errors.New("something else is resizing its balloon")
	errStuck      = errors.New("its balloon has stopped inflating")
	errNeeded     = errors.New("the guest has begun to need the memory")
)

// trimMemory returns why it has not trimmed all that it could have, and whether it has failed to give the memory back.
func (g Guest) trimMemory(ctx context.Context) (problem, err error) {
	lock, problem := g.records.LockBalloon(ctx, g.uuid, ownership.LockTimeout)
	if errors.Is(problem, ownership.ErrLocked) {
		return errors.New("another command is using its balloon"), nil
	} else if problem != nil {
		return problem, nil
	}
	defer lock.Release()
	// Otherwise what an earlier trim has left would pass for the guest's size.
	if err := g.giveBackAndWait(ctx); err != nil {
		return nil, err
	}
	var before virt.BalloonStats
	problem = g.within(ctx, inflateLimit, func(found domain, state virt.State) (err error) {
		if state != virt.Running {
			return errNotRunning
		}
		if before, err = g.noteBalloon(found); err != nil {
			return err
		}
		return pollAndInflate(ctx, found, before)
	})
	if err := g.giveBackAndWait(ctx); err != nil {
		return nil, err
	}
	if before.Actual > 0 && g.isOff(ctx) {
		return fmt.Errorf("%w here; if it was saved or migrated, and goes on where Handoff is not installed, "+
			"run `virsh setmem %s %dKiB --live` there", errNotRunning, g.uuid, before.Actual>>10), nil
	}
	return problem, nil
}

func (g Guest) isOff(ctx context.Context) (isOff bool) {
	// If libvirt cannot be asked, the move's next step says so.
	_ = g.within(ctx, virt.CallLimit, func(_ domain, state virt.State) error {
		isOff = state == virt.Off
		return nil
	})
	return isOff
}

// noteBalloon writes down how it is, for GiveBack.
func (g Guest) noteBalloon(found domain) (stats virt.BalloonStats, err error) {
	definition, err := found.Definition()
	if err != nil {
		return stats, err
	}
	if stats, err = found.BalloonStats(); err != nil {
		return stats, err
	}
	if definition.Balloon == nil || stats.Actual == 0 {
		return stats, errNoStats
	}
	if err := g.records.NoteInflated(g.uuid, definition.Name); err != nil {
		return stats, err
	}
	// A guest that has started here without the hook can have a note already, and that one has its true size.
	if definition.TrimNote != nil {
		return stats, errors.New("an earlier trim had left its balloon inflated")
	}
	return stats, found.SetTrimNote(&domxml.TrimNote{Memory: stats.Actual, StatsPeriod: definition.Balloon.StatsPeriod})
}

func pollAndInflate(ctx context.Context, found domain, before virt.BalloonStats) error {
	if err := found.PollBalloon(1); err != nil {
		return err
	}
	stats, err := awaitStats(ctx, found, before)
	if err != nil {
		return err
	}
	return inflate(ctx, found, stats)
}

// inflate takes no more than was free at first, so most of the page cache stays. It goes in steps, each by new
// statistics and of at most half of what is available. So a guest that grows meanwhile has room until we hear of that.
func inflate(ctx context.Context, found domain, stats virt.BalloonStats) error {
	margin := max(stats.Actual/marginShare, leastMargin)
	floor := stats.Actual - stats.Unused
	for {
		const wholeMiB = ^int64(1<<20 - 1)
		step := min(stats.Actual-floor, stats.Usable-margin, stats.Usable/2) & wholeMiB
		if step < leastStep {
			return nil
		}
		target := stats.Actual - step
		if err := found.SetMemory(target); err != nil {
			return err
		}
		reached, err := awaitTarget(ctx, found, target, margin)
		if err != nil {
			return err
		}
		fault.Reach(fault.Inflated)
		if stats, err = awaitStats(ctx, found, reached); err != nil {
			return err
		}
	}
}

// awaitStats returns statistics that are newer than the last, of a balloon that has not moved since.
func awaitStats(ctx context.Context, found domain, last virt.BalloonStats) (virt.BalloonStats, error) {
	for end := time.Now().Add(patience); time.Now().Before(end) && ctx.Err() == nil; syncx.Sleep(ctx, lookEvery) {
		stats, err := found.BalloonStats()
		switch {
		case err != nil:
			return stats, err
		case stats.Actual != last.Actual:
			return stats, errResized
		case stats.LastUpdate != last.LastUpdate && stats.Unused > 0:
			return stats, nil
		}
	}
	return last, errNoStats
}

// awaitTarget gives up as soon as the statistics show that the target would leave the guest under half of its margin.
func awaitTarget(ctx context.Context, found domain, target, margin int64) (virt.BalloonStats, error) {
	var motion motion
	for ; ctx.Err() == nil; syncx.Sleep(ctx, lookEvery) {
		stats, err := found.BalloonStats()
		stillToTake := stats.Actual - target
		switch {
		case err != nil:
			return stats, err
		case stats.Usable-stillToTake < margin/2:
			return stats, errNeeded
		case stillToTake <= 0:
			return stats, nil
		case motion.hasStalled(stats.Actual):
			return stats, errStuck
		}
	}
	return virt.BalloonStats{}, context.Cause(ctx)
}

// A motion is when a balloon last changed its size.
type motion struct {
	size  int64
	since time.Time
}

func (m *motion) hasStalled(size int64) bool {
	if m.since.IsZero() || size != m.size {
		m.size = size
		m.since = time.Now()
	}
	return time.Since(m.since) > patience
}
