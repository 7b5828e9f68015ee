package plan

import (
	"errors"
	"fmt"
	"slices"

	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
)

var errCannotTakeRecords = errors.New("the destination's release of Handoff would drop libvirt's records of the guest's snapshots and checkpoints; " +
	"upgrade Handoff there, or delete them")

// offerRecords follows the request's disks. It returns an obstacle for each file that a snapshot needs, and that would not go.
func (n *Negotiation) offerRecords(request *protocol.PlanRequest) (obstacles []error) {
	if n.Records.IsEmpty() {
		return nil
	}
	if !n.Client.Extensions.Has(protocol.WholeGuests) {
		return []error{errCannotTakeRecords}
	}
	request.Records = n.Records
	for _, snapshot := range n.Records.Snapshots {
		paths, err := virt.FilesOfSnapshot(snapshot)
		obstacles = append(obstacles, err)
		for _, path := range paths {
			if !isOffered(request.Disks, path) {
				obstacles = append(obstacles, fmt.Errorf("snapshot %q needs %s, which is in none of the guest's disks, and would stay behind; "+
					"delete the snapshot, or its record with `virsh snapshot-delete --metadata`", snapshot.Name, path))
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

// PlaceRecords has records name the files as the plan puts them here. It fails if a snapshot's would not be here.
func (r *Renamer) PlaceRecords(records virt.Records, layers []*Layer) (virt.Records, error) {
	var needed []string
	for _, snapshot := range records.Snapshots {
		paths, err := virt.FilesOfSnapshot(snapshot)
		if err != nil {
			return records, err
		}
		needed = append(needed, paths...)
	}
	places := map[string]string{}
	top := 0
	for i, layer := range layers {
		if layer.IsTop {
			top = i
		}
		atSource := layer.Disk.Layers[i-top].Path
		if !layer.IsTop && layers[top].IsWhole && slices.Contains(needed, atSource) {
			return records, fmt.Errorf("disk %s would be merged with its backing files, and so lose its snapshots; "+
				"shut the guest down and move it then, or delete them", layer.Disk.Target)
		}
		places[atSource] = layer.Offer.Path
	}
	// A record also has names that the guest had long ago.
	everyName := &Renamer{Naming: protocol.Naming{Map: r.Map}, kinds: r.kinds}
	renaming := virt.Renaming{Network: everyName.renameNetwork, Address: everyName.renameAddress, Path: func(path string) string {
		if place := places[path]; place != "" {
			return place
		}
		return everyName.renamePath(path)
	}}
	return records.Edit(renaming.Apply)
}
