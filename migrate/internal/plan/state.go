package plan

import (
	"context"
	"fmt"
	"slices"

	"handoff/internal/sharing"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

const saveIsUnknown = "`virsh start` at the destination resumes the guest from its managed save, but libvirt there " +
	"reports none until it is restarted, which leaves its guests running; run `systemctl restart libvirtd`, or virtqemud, there"

// completeOffers follows the offers of all disks, for what they do not cover by themselves.
func (n *Negotiation) completeOffers(ctx context.Context, survey *Survey, request *protocol.PlanRequest) {
	n.offerOpaqueImages(ctx, survey, request)
	if slices.ContainsFunc(request.Disks, protocol.DiskOffer.IsManagedSave) {
		n.Warnings = append(n.Warnings, saveIsUnknown) // libvirt looks for saves only when it starts.
	}
	if !n.IsStopped {
		n.Obstacles.Add(n.checkNVRAM(), n.nameCheckpointsThatStay())
	}
}

// checkNVRAM is for a guest that runs. QEMU's stream has its firmware's variables as they are now, and not their file.
func (n *Negotiation) checkNVRAM() error {
	definition, err := n.Domain.Definition()
	if err != nil || definition.NVRAMFormat != string(storage.QCOW2) || definition.NVRAM == "" {
		return err
	}
	info, err := storage.Inspect(storage.Layer{Path: definition.NVRAM, Format: storage.QCOW2})
	if err != nil {
		return fmt.Errorf("look for snapshots in the guest's NVRAM: %w", err)
	}
	if info.Snapshots == 0 {
		return nil
	}
	if sharing.IsLocal(definition.NVRAM) {
		return fmt.Errorf("the guest's NVRAM (%s) holds part of its internal snapshots, which a live migration would lose; "+
			"shut the guest down and take it with `handoff move`, or delete the snapshots", definition.NVRAM)
	}
	n.Warnings = append(n.Warnings, fmt.Sprintf("the guest's NVRAM (%s) holds part of its internal snapshots, "+
		"which are lost unless the destination sees that very file", definition.NVRAM))
	return nil
}

// nameCheckpointsThatStay is for a plain migration, which libvirt refuses for records of snapshots but not for these.
func (n *Negotiation) nameCheckpointsThatStay() error {
	if !n.Records.IsEmpty() {
		return nil
	}
	records, err := n.Domain.Records()
	if len(records.Checkpoints) > 0 {
		n.Warnings = append(n.Warnings, "`virsh migrate` takes the bitmaps of the guest's checkpoints, but not libvirt's records of them; "+
			"define those again at the destination with `virsh checkpoint-create --redefine`, or use `handoff move`")
	}
	return err
}
