package migrate

import (
	"context"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/virt"
)

// switchover is the pause beyond the last pass: the queue, QEMU's devices, and Finish.
const switchover = 350 * time.Millisecond

// downtimeLimit returns how long sending the last pass may take, or 0 for no limit.
func (o *outgoing) downtimeLimit(job virt.Job) time.Duration {
	mayChange := job.Pass > 0 || o.memoryWaiting.isSet()
	if operators := o.departure.limit.steer(o.domain, job, mayChange); operators != 0 {
		o.hasDeadline.Store(false)
		return operators
	}
	most := o.settings.MaxDowntime.Duration
	o.hasDeadline.Store(mayChange && most > 0)
	return max(most-switchover, most/4)
}

// awaitReins gives watchJob a moment to set QEMU's limit, and no more. A small guest's QEMU
// may be writing its last pages already, and then answers nothing until they are read.
func (o *outgoing) awaitReins() {
	select {
	case <-o.reined.done:
	case <-o.guestStopped.done:
	case <-time.After(time.Second):
	}
}

// awaitCatchUp lets the guest run while older passes are still on their way, or are being
// loaded. It does not wait for long, since the link may simply be that slow.
func (o *outgoing) awaitCatchUp() {
	const usualLag, limit = 120 * time.Millisecond, 3 * time.Second
	for began := time.Now(); o.encoder.Lag() > usualLag+o.channel.roundTrip && time.Since(began) < limit && o.ctx.Err() == nil; {
		time.Sleep(aheadRest)
	}
}

// stopGuest makes QEMU converge. libvirt counts a pause during a migration as part of
// it, and resumes the guest wherever it ends up.
func (o *outgoing) stopGuest() bool {
	// The transfer's end must not cut this off half way. Nor may it wait for it: libvirt
	// holds the domain's lock while it takes leave of us.
	stopped := make(chan bool, 1)
	go func() { stopped <- suspendInMigration(o.host.ctx, o.departure.UUID) == nil }()
	select {
	case result := <-stopped:
		return result
	case <-o.ctx.Done():
		return false
	}
}

func suspendInMigration(ctx context.Context, uuid string) error {
	return withDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state != virt.Running {
			return nil
		}
		if err := domain.Suspend(); err != nil {
			return err
		}
		if state, _ = domain.State(); state == virt.Paused { // the migration had just failed
			return domain.Resume()
		}
		return nil
	})
}

func (o *outgoing) noteStopped() {
	o.stopping.Do(func() {
		fault.Reach(fault.Paused)
		o.stoppedAt, o.packedAtStop = time.Now(), o.encoder.Stats().Total().Packed
		o.guestStopped.set()
		o.departure.advance(control.Switching)
		o.departure.herald.switchover()
	})
}
