package presend

import (
	"context"

	"handoff/internal/virt"
)

// watchFreeMemory has the guest's balloon polled until the result is called, a few seconds later.
// That returns the bytes that the guest does not use, or 0 if that is not known or costs nothing.
func watchFreeMemory(ctx context.Context, guest *virt.Definition) (result func() int64) {
	balloon := guest.Balloon
	if balloon == nil || balloon.ReportsFreePages {
		return func() int64 { return 0 }
	}
	// An estimate that is interrupted still puts the balloon back. One that fails here only gives less advice.
	withDomain := func(use func(*virt.Domain) error) {
		_ = virt.WithDomain(context.WithoutCancel(ctx), guest.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
			if state == virt.Off {
				return nil
			}
			return use(domain)
		})
	}
	if !balloon.IsPolled {
		withDomain(func(domain *virt.Domain) error { return domain.PollBalloon(1) })
	}
	return func() (free int64) {
		withDomain(func(domain *virt.Domain) (err error) {
			free, err = domain.FreeMemory()
			return err
		})
		if !balloon.IsPolled {
			withDomain(func(domain *virt.Domain) error { return domain.PollBalloon(0) })
		}
		return free
	}
}
