package plan

import (
	"fmt"
	"slices"

	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
	"handoff/migrate/internal/protocol"
)

// PlaceRecords edits snapshot and checkpoint metadata to name the files as the plan puts them here. It fails if a
// file that a snapshot needs would not be here.
func (r *Renamer) PlaceRecords(records domxml.Records, layers []*Layer) (domxml.Records, error) {
	var needed []string
	for _, snapshot := range records.Snapshots {
		paths, err := domxml.FilesOfSnapshot(snapshot)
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
	// The metadata also has names that the guest had long ago.
	everyName := &Renamer{Naming: protocol.Naming{Map: r.Map}, kinds: r.kinds}
	renamePath := func(path string) string {
		if place := places[path]; place != "" {
			return place
		}
		return everyName.renamePath(path)
	}
	renaming := resource.Renaming{Network: everyName.renameNetwork, Address: everyName.renameAddress, Path: renamePath}
	return records.Edit(renaming.Apply)
}
