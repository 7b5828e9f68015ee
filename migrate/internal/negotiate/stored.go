package negotiate

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// storedXML returns the second definition, or "". For a guest that runs, it is the one that libvirt will send with
// Finish, as far as that can be known now. With --p2p, libvirt keeps --persistent-xml from us.
func (n *Negotiation) storedXML() (string, error) {
	if given := n.Migration.Get(rpc.PersistentXML); given != "" && n.Migration.Flags.Has(rpc.Persist) {
		return given, nil
	}
	return n.ownStoredXML()
}

func (n *Negotiation) ownStoredXML() (string, error) {
	switch {
	case n.IsStopped:
		return n.Domain.SavedXML()
	case n.Migration.Flags.Has(rpc.Persist):
		return n.Domain.MigratableStoredXML()
	}
	return "", nil
}

// offerStoredDisks adds the disks that only the second definition has.
func (n *Negotiation) offerStoredDisks(ctx context.Context, survey *plan.Survey, request *protocol.PlanRequest) error {
	disks, err := n.findStoredDisks(request.StoredXML)
	if err != nil {
		return err
	}
	for _, disk := range disks {
		// Its drive may hold another image now, and a plan knows each disk by its target.
		disk.Target += " of " + plan.StoredName(n.IsStopped)
		if !n.Client.Extensions.Has(protocol.WholeDefinitions) {
			n.leaveStoredDisk(disk)
			continue
		}
		offer, err := survey.DescribeStored(ctx, disk)
		if err != nil {
			n.Obstacles.Add(err)
			offer = protocol.DiskOffer{Target: disk.Target, IsRefused: true}
		}
		offer.IsStored = true
		request.Disks = append(request.Disks, offer)
	}
	return nil
}

func (n *Negotiation) findStoredDisks(wantedXML string) ([]domxml.Disk, error) {
	ownXML, err := n.ownStoredXML()
	if err != nil || ownXML == "" {
		return nil, err
	}
	present, errPresent := n.Domain.Definition()
	own, errOwn := domxml.ParseDefinition(ownXML)
	wanted, errWanted := domxml.ParseDefinition(wantedXML)
	if err := errors.Join(errPresent, errOwn, errWanted); err != nil {
		return nil, err
	}
	for _, definition := range []*domxml.Definition{present, own, wanted} {
		_ = n.Libvirt.Locate(definition) // A volume that is not here has no path.
	}
	return plan.StoredDisks(present, own, wanted), nil
}

// leaveStoredDisk is for a peer that would not look at it.
func (n *Negotiation) leaveStoredDisk(disk domxml.Disk) {
	const stays = "disk %s (%s) would stay behind, since the destination's release of Handoff does not take such a disk"
	if disk.Path == "" || disk.ReadOnly {
		n.Warnings = append(n.Warnings, fmt.Sprintf(stays, disk.Target, cmp.Or(disk.Path, string(disk.Address))))
	} else {
		n.Obstacles.Add(fmt.Errorf(stays+"; upgrade Handoff there, or shut the guest down and start it again first",
			disk.Target, disk.Path))
	}
}
