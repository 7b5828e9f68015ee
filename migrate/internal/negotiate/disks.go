package negotiate

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
	"handoff/storage"
)

func (n *Negotiation) describeDisks(ctx context.Context, survey *plan.Survey) ([]protocol.DiskOffer, error) {
	definition, err := n.Domain.DefinitionWithoutOverlays()
	if err != nil {
		return nil, err
	}
	if err := n.Libvirt.Locate(definition); err != nil {
		return nil, err
	}
	disks := len(definition.Disks)
	if n.IsStopped {
		if err := plan.AddWhatQEMUWouldOpen(definition); err != nil {
			return nil, err
		}
	}
	offers := make([]protocol.DiskOffer, len(definition.Disks))
	for i, disk := range definition.Disks {
		offers[i], err = n.describeDisk(ctx, survey, disk)
		if err != nil {
			n.Obstacles.Add(err)
			offers[i] = protocol.DiskOffer{Target: disk.Target, IsRefused: true}
		}
		offers[i].IsState = i >= disks
	}
	return offers, nil
}

func (n *Negotiation) describeDisk(
	ctx context.Context, survey *plan.Survey, disk domxml.Disk,
) (protocol.DiskOffer, error) {
	method, err := n.copyMethod(disk)
	if err != nil {
		return protocol.DiskOffer{}, fmt.Errorf("disk %s: %w", disk.Target, err)
	}
	offer, err := survey.Describe(ctx, disk, method)
	if err != nil {
		return offer, err
	}
	if !n.Client.Extensions.Has(protocol.AnyDisk) {
		return forRelease010(offer)
	}
	if top := &offer.Layers[0]; method == protocol.Mirrored && top.Unsupported != "" {
		top.Size, err = n.Domain.Capacity(disk.Target)
	}
	if err == nil {
		err = n.checker().NameSubstitutes(ctx, offer)
	}
	if err != nil {
		return offer, fmt.Errorf("disk %s: %w", disk.Target, err)
	}
	return offer, nil
}

// forRelease010 offers a disk that we cannot read by its top layer alone, and a network disk by
// none. That will do if it is shared.
func forRelease010(offer protocol.DiskOffer) (protocol.DiskOffer, error) {
	i := slices.IndexFunc(offer.Layers, func(l protocol.LayerOffer) bool { return l.Unsupported != "" })
	switch {
	case i < 0:
	case offer.Layers[0].Path != "":
		offer.Layers[0].Unsupported = offer.Layers[i].Unsupported
		offer.Layers = offer.Layers[:1]
	case offer.Method == protocol.Mirrored:
		return offer, fmt.Errorf("disk %s is a network disk, "+
			"which the destination's release of Handoff does not copy; leave it out with --migrate-disks",
			offer.Target)
	default:
		offer.Layers = nil
	}
	return offer, nil
}

func (n *Negotiation) copyMethod(disk domxml.Disk) (protocol.CopyMethod, error) {
	if n.IsStopped {
		return plan.MethodWhenStopped(disk)
	}
	isTracked, err := n.isTracked(disk)
	switch {
	case err != nil:
		return protocol.NotCopied, err
	case isMirrored(n.Migration, disk):
		return protocol.Mirrored, nil
	case isTracked:
		return protocol.Tracked, nil
	}
	return protocol.NotCopied, nil
}

func (n *Negotiation) isTracked(disk domxml.Disk) (bool, error) {
	served, err := n.Host.Tracker.Open(disk.Path)
	if errors.Is(err, storage.ErrNotTracked) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer served.Close()
	return !served.BypassedBy(n.QEMU), nil
}

// isMirrored follows libvirt's choice of the disks that QEMU copies.
func isMirrored(m *rpc.Migration, disk domxml.Disk) bool {
	if !m.Flags.Has(rpc.CopyStorage) {
		return false
	}
	if listed := m.All(rpc.MigrateDisks); len(listed) > 0 {
		return slices.Contains(listed, disk.Target)
	}
	return !disk.ReadOnly && !disk.Shareable
}

// offerOpaqueImages adds the parts of the images that we cannot read, for the disks that no QEMU has open.
func (n *Negotiation) offerOpaqueImages(ctx context.Context, survey *plan.Survey, request *protocol.PlanRequest) {
	if !n.Client.Extensions.Has(protocol.AnyFile) {
		return
	}
	var parts []protocol.DiskOffer
	for _, disk := range request.Disks {
		if !n.IsStopped && !disk.IsStored {
			continue
		}
		found, err := survey.DescribeParts(ctx, disk)
		n.Obstacles.Add(err)
		parts = append(parts, found...)
	}
	request.Disks = append(request.Disks, parts...)
}
