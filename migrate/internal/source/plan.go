package source

import (
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// plan agrees with the destination on the action for each layer. It adds the disks to the request.
func (t *transfer) plan(m *rpc.Migration, request *protocol.PlanRequest, found plan.Obstacles) (layers []*layer, err error) {
	negotiation := plan.Negotiation{
		Host: t.host, Client: t.client, Libvirt: t.guest.libvirt, Domain: t.guest.Domain, QEMU: t.guest.qemu.PID,
		Migration: m, Obstacles: found,
	}
	plans, err := negotiation.Run(t.tasks.ctx, request)
	if err != nil {
		return nil, err
	}
	for i := range request.Disks {
		disk := &request.Disks[i]
		for depth, offer := range disk.Layers {
			index := len(layers)
			layers = append(layers, &layer{Info: offer.Info, space: protocol.LayerSpace(index), disk: disk, depth: depth, plan: plans[index]})
			if note := plans[index].Note; note != "" {
				t.settlement.status.Warn(note)
			}
		}
	}
	return layers, nil
}
