package negotiate

import (
	"fmt"
	"slices"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
)

// offerPoint marks the disks that are in the replica. The destination never hears of this host's overlays, and adds its
// own.
func (n *Negotiation) offerPoint(request *protocol.PlanRequest) (err error) {
	if n.Point != nil && !n.Client.Extensions.Has(protocol.Replicas) {
		return plan.Obstacles{"the destination's release of Handoff keeps no replicas"}
	}
	definition, err := n.Domain.Definition()
	if err != nil {
		return err
	}
	for _, disk := range definition.Disks {
		isInReplica := n.Point != nil && slices.Contains(n.Point.Targets, disk.Target)
		// A mirror takes only the top file, so it must be the overlay just where the replica has the rest.
		if disk.HasOverlay() != (isInReplica && !n.IsStopped && !request.IsCheck) {
			n.Obstacles.Add(fmt.Errorf("disk %s (%s) is not as a move has left it; "+
				"merge any overlay with `virsh blockcommit`, and move the guest again", disk.Target, disk.Path))
		}
	}
	if n.Point == nil {
		return nil
	}
	request.Point = n.Point.ID
	for i, disk := range request.Disks {
		request.Disks[i].IsInReplica = !disk.IsState && slices.Contains(n.Point.Targets, disk.Target)
	}
	request.StoredXML, err = domxml.WithoutOverlays(request.StoredXML)
	return err
}
