package source

import (
	"context"
	"time"

	"handoff/internal/virt"
	"handoff/migrate/rpc"
)

// A handoff that ends while disks are mirrored can leave libvirt's job, and virsh, waiting in two ways:
//
//   - All mirrors fail at once. libvirt lets go of its lock while it clears up after one, misses
//     the end of another meanwhile, and then waits for that for ever.
//   - A mirror sleeps to keep to a low bandwidth limit, and fails only at its next write.
//
// An abort ends both waits, even if there has been one already.

const wakeEvery = 400 * time.Millisecond

// endStorageCopy waits for the transfer to fail, and then aborts libvirt's job until that has gone.
func (r *rescue) endStorageCopy(failed context.Context) {
	const tries = 75
	<-failed.Done()
	// libvirt reports the real cause only if it meets the failure by itself, so it gets time for that.
	pause := rescueEvery
	if rpc.IsCancelled(context.Cause(failed)) {
		pause = wakeEvery
	} else if r.migrating.IsSet() {
		return // QEMU's own migration fails at once, and run wakes a libvirt that still waits after that.
	}
	for range tries {
		select {
		case <-r.Settled.Done():
			return
		case <-time.After(pause):
		}
		if !r.abortMigration() {
			return
		}
		pause = wakeEvery
	}
}

// endAbandonedStorageCopy is for a guest that stays. The death of a daemon fails all of its mirrors at once too.
func (s *Settlement) endAbandonedStorageCopy() {
	if isFromJournal := s.abort == nil; isFromJournal && len(s.record.Mirrors) > 0 {
		s.abortMigration()
	}
}

// abortMigration reports whether libvirt still had this handoff's job.
func (s *Settlement) abortMigration() (isFound bool) {
	// A libvirtd that cannot be asked is not waiting for QEMU either.
	ctx := s.Host.Lifetime
	_ = virt.WithDomain(ctx, s.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
		if state != virt.Off {
			isFound, err = domain.AbortMigration(s.Started)
		}
		return err
	})
	return isFound
}
