package presend

import (
	"context"

	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

// watchFreeMemory has the guest's balloon polled until the caller calls result, a few seconds later. That returns the
// bytes that the guest does not use. It returns 0 if that is not known, or if the guest already reports its free
// pages, since those then cost a handoff nothing.
func watchFreeMemory(ctx context.Context, records ownership.Store, guest *domxml.Definition) (result func() int64) {
	unknown := func() int64 { return 0 }
	balloon := guest.Balloon
	if balloon == nil || balloon.ReportsFreePages {
		return unknown
	}
	ctx = context.WithoutCancel(ctx) // An estimate that is interrupted still puts the balloon back.
	if balloon.StatsPeriod > 0 {
		return func() int64 { return freeMemory(ctx, guest.UUID) }
	}
	done, err := records.NoteBalloonPolled(guest.UUID)
	if err != nil {
		return unknown // Nothing would put the balloon back after a crash.
	}
	_ = pollBalloon(ctx, guest.UUID, 1) // If this fails, the estimate only gives less advice.
	return func() int64 {
		free := freeMemory(ctx, guest.UUID)
		err := pollBalloon(ctx, guest.UUID, 0)
		done(err == nil)
		return free
	}
}

func pollBalloon(ctx context.Context, uuid string, seconds int32) error {
	return whileRunning(ctx, uuid, func(domain *virt.Domain) error { return domain.PollBalloon(seconds) })
}

// freeMemory returns 0 if the guest does not say.
func freeMemory(ctx context.Context, uuid string) (free int64) {
	_ = whileRunning(ctx, uuid, func(domain *virt.Domain) error {
		stats, err := domain.BalloonStats()
		free = stats.Unused
		return err
	})
	return free
}

func whileRunning(ctx context.Context, uuid string, use func(*virt.Domain) error) error {
	return virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return nil
		}
		return use(domain)
	})
}
