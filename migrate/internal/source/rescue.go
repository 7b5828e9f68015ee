package source

import (
	"context"
	"time"

	"handoff/internal/syncx"
	"handoff/internal/virt"
)

// Just before the switchover, QEMU stops the guest and waits for libvirt. An abort at that
// moment can leave libvirt's job, and virsh, waiting for ever, in three ways:
//
//   - QEMU 7.2 misses the wake-up, and the guest stays paused.
//   - QEMU resumes the guest before libvirt has looked, and libvirt waits for it to stop.
//   - libvirt overwrites QEMU's event "cancelled" with the older answer to a query, and waits for that event.
//
// A rescue ends those waits.
type rescue struct {
	*Settlement
	guest *guest
	// migrating is set once QEMU's own migration may have begun. A small guest's can reach the switchover,
	// and be aborted there, before we have read a byte of it.
	migrating *syncx.Latch
	// timesActive counts how often the job has been found still there, and timesRunning with the guest running.
	timesActive, timesRunning int
}

const rescueEvery = 1500 * time.Millisecond

// run waits for the transfer to fail, and then looks at libvirt's job until that has gone.
func (r *rescue) run(failed context.Context) {
	const tries = 20
	<-failed.Done()
	for range tries {
		select {
		case <-r.Settled.Done():
			return
		case <-time.After(rescueEvery):
		}
		if r.superseded.Load() {
			return
		}
		if r.migrating.IsSet() && !r.freeIfStuck() {
			return
		}
	}
}

// freeIfStuck reports whether libvirt's job is still there.
func (r *rescue) freeIfStuck() (isActive bool) {
	// A libvirtd that cannot be asked is not waiting for QEMU either.
	_ = virt.WithDomain(r.Host.Lifetime, r.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return nil
		}
		job, err := domain.Job()
		isActive = err == nil && job.Active
		switch {
		case !isActive:
		case state == virt.Running:
			r.pauseBriefly(domain)
		case domain.WakeCancelledMigration():
			r.Progress.Warn("QEMU missed the abort, and had to be woken")
		}
		if isActive {
			r.repeatEnd(domain)
		}
		return nil
	})
	return isActive
}

// repeatEnd has QEMU tell libvirt again that the migration is over. libvirt then resumes the guest.
func (r *rescue) repeatEnd(domain *virt.Domain) {
	const everyNth = 3 // By then, a libvirt that is only slow has ended its job.
	r.timesActive++
	if r.timesActive%everyNth != 0 || !domain.HasGivenUpMigration() || r.superseded.Load() {
		return
	}
	domain.ReportMigrationFailed()
	r.Progress.Warn("libvirt missed the end of the migration, and had to be told again")
}

// pauseBriefly pauses the guest, once. libvirt then finds the migration over, and resumes it.
func (r *rescue) pauseBriefly(domain *virt.Domain) {
	r.timesRunning++
	if r.timesRunning != 2 || !domain.HasGivenUpMigration() || r.guest.Pause() != nil {
		return
	}
	r.Progress.Warn("libvirt missed the abort, and had to be woken by pausing the guest for a moment")
	select {
	case <-r.Settled.Done():
	case <-time.After(rescueEvery):
	}
	if job, err := domain.Job(); err == nil && job.Active && !r.superseded.Load() {
		domain.Continue() // It was waiting for something else. If this fails, it resumes the guest after its job.
	}
}
