package source

import (
	"context"
	"time"

	"handoff/internal/virt"
)

// rescueAbort is for a failed transfer. In a storage copy QEMU waits for libvirt just before
// the switchover. If QEMU 7.2 is aborted as it begins to wait, it misses the wake-up: the
// guest stays paused, and libvirt waits for QEMU for ever.
func (s *Settlement) rescueAbort(failed context.Context) {
	const tries, pause = 20, 1500 * time.Millisecond
	<-failed.Done()
	for range tries {
		select {
		case <-s.settled.Done():
			return
		case <-time.After(pause):
		}
		if s.superseded.Load() || !s.wakeIfStuck() {
			return
		}
	}
}

// wakeIfStuck reports whether libvirt's job is still there.
func (s *Settlement) wakeIfStuck() (isActive bool) {
	// A libvirtd that cannot be asked is not waiting for QEMU either.
	_ = virt.WithDomain(s.host.Lifetime, s.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return nil
		}
		job, err := domain.Job()
		isActive = err == nil && job.Active
		if isActive && state != virt.Running && domain.WakeCancelledMigration() {
			s.status.Warn("QEMU missed the abort, and had to be woken")
		}
		return nil
	})
	return isActive
}
