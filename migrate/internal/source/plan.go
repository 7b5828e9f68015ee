package source

import (
	"errors"
	"fmt"

	"handoff/internal/virt"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// plan agrees with the destination on the action for each layer. It adds the disks to the request.
func (t *transfer) plan(m *rpc.Migration, request *protocol.PlanRequest, found plan.Obstacles) (layers []*layer, err error) {
	negotiation := plan.Negotiation{
		Host: t.host, Client: t.client, Libvirt: t.guest.libvirt, Domain: t.guest.Domain, QEMU: t.guest.qemu.PID,
		Migration: m, Obstacles: found, IsStopped: t.guest.isStopped,
	}
	negotiation.Records, err = t.recordsToCarry()
	if err != nil {
		return nil, err
	}
	plans, err := negotiation.Run(t.tasks.ctx, request)
	if err != nil {
		return nil, err
	}
	t.tether = negotiation.Tether
	t.cookie = withStoredXML(t.cookie, request.StoredXML) // It stands in for Finish's own if libvirt goes away.
	for _, warning := range negotiation.Warnings {
		t.settlement.status.Warn(warning)
	}
	for i := range request.Disks {
		disk := &request.Disks[i]
		for depth, offer := range disk.Layers {
			index := len(layers)
			layers = append(layers, &layer{
				Info: offer.Info, space: protocol.LayerSpace(index), disk: disk, depth: depth, plan: plans[index],
				isStopped: t.guest.isStopped || disk.IsStored,
			})
		}
	}
	return layers, nil
}

// checkStoredUnchanged is for the disks that only the stored definition has. Nothing tracks them, so each had one pass.
func (all layers) checkStoredUnchanged() error {
	for _, l := range all {
		if l.disk.IsStored && l.plan.Action == protocol.CopyFile && (!l.isUnchanged() || l.isWritableFile() && storage.InUse(l.Path)) {
			return l.explain(errors.New("it has been used meanwhile; move the guest again"))
		}
	}
	return nil
}

// recordsToCarry are none for a plain migration. `handoff move` stashes those of a running guest.
func (t *transfer) recordsToCarry() (virt.Records, error) {
	if t.guest.isStopped {
		return t.guest.Records()
	}
	return t.host.Stash().Of(t.guest.UUID())
}

// beginTether follows the journal, by which it is undone.
func (t *transfer) beginTether() error {
	if t.tether == nil {
		return nil
	}
	if err := t.host.Tethers().Begin(t.tether, t.settings.Config, t.settlement.ID, t.client.Peer); err != nil {
		return fmt.Errorf("tether the guest: %w", err)
	}
	return nil
}
