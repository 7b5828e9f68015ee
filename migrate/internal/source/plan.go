package source

import (
	"fmt"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/negotiate"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source/disks"
	"handoff/migrate/rpc"
)

// plan agrees with the destination on the action for each layer. It adds the disks to the request, and
// opens them.
func (t *Transfer) plan(m *rpc.Migration, request *protocol.PlanRequest, found plan.Obstacles) (err error) {
	negotiation := negotiate.Negotiation{
		Host: t.host, Client: t.client, Libvirt: t.guest.libvirt, Domain: t.guest.Domain, QEMU: t.guest.qemu.PID,
		Migration: m, Obstacles: found, IsStopped: t.guest.isStopped, Point: t.point(),
	}
	negotiation.Records, err = t.snapshotsToCarry()
	if err != nil {
		return err
	}
	plans, err := negotiation.Run(t.tasks.Context(), request)
	if err != nil {
		return err
	}
	t.tether = negotiation.Tether
	// This cookie stands in for that of Finish, if libvirt goes away after a switch to post-copy.
	t.cookie = withStoredXML(t.cookie, request.StoredXML)
	for _, warning := range negotiation.Warnings {
		t.settlement.Progress.Warn(warning)
	}
	t.disks = disks.NewSender(t.tasks.Context(), disks.Options{
		Client: t.client, Phases: t.phases, Status: t.settlement.Progress, IsStopped: t.guest.isStopped,
		StateDir: t.host.StateDir, MemoryBegun: t.memoryBegun, Paused: t.paused,
	})
	return t.disks.Open(t.host.Tracker, request.Disks, plans)
}

// snapshotsToCarry returns the snapshot metadata that goes with the guest. For one that runs, that is what
// `handoff move` has saved, so a plain migration has none.
func (t *Transfer) snapshotsToCarry() (domxml.Records, error) {
	if t.guest.isStopped {
		return t.guest.Records()
	}
	return t.host.SavedSnapshots().Of(t.guest.UUID())
}

// beginTether must be called after the handoff is journalled, so that a crash cannot leave the tether behind.
func (t *Transfer) beginTether() error {
	if t.tether == nil {
		return nil
	}
	if err := t.host.Tethers().Begin(t.tether, t.settings.Config, t.settlement.ID, t.client.Peer); err != nil {
		return fmt.Errorf("tether the guest: %w", err)
	}
	return nil
}
