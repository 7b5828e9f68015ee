package negotiate

import (
	"errors"
	"fmt"
	"slices"

	"handoff/internal/sharing"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

var errCannotTakeSnapshots = errors.New("the destination's release of Handoff would drop libvirt's records of " +
	"the guest's snapshots and checkpoints; upgrade Handoff there, or delete them")

// offerSnapshots returns an obstacle for each file that a snapshot needs, and that is not among the request's disks.
func (n *Negotiation) offerSnapshots(request *protocol.PlanRequest) (obstacles []error) {
	if n.Records.IsEmpty() {
		return nil
	}
	if !n.Client.Extensions.Has(protocol.WholeGuests) {
		return []error{errCannotTakeSnapshots}
	}
	request.Records = n.Records
	for _, snapshot := range n.Records.Snapshots {
		paths, err := domxml.FilesOfSnapshot(snapshot)
		obstacles = append(obstacles, err)
		for _, path := range paths {
			if !isOffered(request.Disks, path) {
				obstacles = append(obstacles, fmt.Errorf("snapshot %q needs %s, "+
					"which is in none of the guest's disks, and would stay behind; delete the snapshot, "+
					"or its record with `virsh snapshot-delete --metadata`", snapshot.Name, path))
			}
		}
	}
	return obstacles
}

func isOffered(disks []protocol.DiskOffer, path string) bool {
	return slices.ContainsFunc(disks, func(disk protocol.DiskOffer) bool {
		return slices.ContainsFunc(disk.Layers, func(layer protocol.LayerOffer) bool { return layer.Path == path })
	})
}

// checkNVRAM is for a guest that runs. QEMU's stream carries the firmware's present variables, and not the file
// that holds them.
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
		return fmt.Errorf("the guest's NVRAM (%s) holds part of its internal snapshots, "+
			"which a live migration would lose; shut the guest down and take it with `handoff move`, "+
			"or delete the snapshots", definition.NVRAM)
	}
	n.Warnings = append(n.Warnings, fmt.Sprintf("the guest's NVRAM (%s) holds part of its internal snapshots, "+
		"which are lost unless the destination sees that very file", definition.NVRAM))
	return nil
}

// warnOfCheckpoints is for a plain migration, which libvirt refuses with snapshot metadata, but allows with
// checkpoint metadata.
func (n *Negotiation) warnOfCheckpoints() error {
	if !n.Records.IsEmpty() {
		return nil
	}
	records, err := n.Domain.Records()
	if len(records.Checkpoints) > 0 {
		n.Warnings = append(n.Warnings, "`virsh migrate` takes the bitmaps of the guest's checkpoints, "+
			"but not libvirt's records of them; define those again at the destination "+
			"with `virsh checkpoint-create --redefine`, or use `handoff move`")
	}
	return err
}
