package source

import (
	"fmt"

	"handoff/internal/virt"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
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
	for _, warning := range negotiation.Warnings {
		t.settlement.status.Warn(warning)
	}
	for i := range request.Disks {
		disk := &request.Disks[i]
		for depth, offer := range disk.Layers {
			index := len(layers)
			layers = append(layers, &layer{
				Info: offer.Info, space: protocol.LayerSpace(index), disk: disk, depth: depth, plan: plans[index], isStopped: t.guest.isStopped,
			})
		}
	}
	return layers, nil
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
