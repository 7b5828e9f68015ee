package source

import (
	"context"
	"time"

	"handoff/internal/syncx"
	"handoff/internal/virt"
)

// In a storage copy, QEMU waits for libvirt just before the switchover. With QEMU 7.2 and
// libvirt 9.0, an abort at that moment can leave either of them waiting for ever:
//
//   - QEMU misses its wake-up, and the guest stays paused.
//   - QEMU ends the migration and the guest runs, but libvirt goes on waiting for that end.

// rescueAbort frees them, once a transfer has failed. tasksEnded is set when libvirt has
// called Finish or hung up.
func (s *Settlement) rescueAbort(transfer context.Context, tasksEnded *syncx.Latch) {
	const tries, pause = 20, 1500 * time.Millisecond
	<-transfer.Done()
	for try := range tries {
		select {
		case <-s.settled.Done():
			return
		case <-time.After(pause):
		}
		isFinishOverdue := try > 0 && !tasksEnded.IsSet()
		if s.superseded.Load() || !s.wakeIfStuck(isFinishOverdue) {
			return
		}
	}
}

// wakeIfStuck reports whether libvirt's job is still there.
func (s *Settlement) wakeIfStuck(isFinishOverdue bool) (isActive bool) {
	// A libvirtd that cannot be asked is not waiting for QEMU either.
	_ = virt.WithDomain(s.host.Lifetime, s.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return nil
		}
		job, err := domain.Job()
		isActive = err == nil && job.Active
		switch {
		case !isActive:
		case state != virt.Running && domain.WakeCancelledMigration():
			s.status.Warn("QEMU missed the abort, and had to be woken")
		case isFinishOverdue && domain.RepeatMigrationEnd():
			s.status.Warn("libvirt missed the end of the migration, and had to be woken")
		}
		return nil
	})
	return isActive
}
