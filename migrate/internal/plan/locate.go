package plan

import (
	"fmt"
	"slices"

	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// locateDisk gives each layer of an offered disk its place on this host. A network disk has no layers.
func locateDisk(guest Guest, offer *protocol.DiskOffer) ([]*Layer, error) {
	i := slices.IndexFunc(guest.Definition.Disks, func(d virt.Disk) bool { return d.Target == offer.Target })
	if i < 0 {
		return nil, fmt.Errorf("disk %q is missing from the domain's XML for the destination", offer.Target)
	}
	disk := guest.Definition.Disks[i]
	offer.Writable = offer.Writable || !disk.ReadOnly
	if len(offer.Layers) > 0 && disk.Path != "" {
		return locateLayers(offer, disk, guest.FullCopy), nil
	}
	if len(offer.Layers) > 0 || disk.Server == "" || disk.Server != offer.Server {
		return nil, fmt.Errorf("disk %s would be left behind: it is not a file, a block device, or a network disk with the same address on both hosts", disk.Target)
	}
	return nil, nil
}

func locateLayers(offer *protocol.DiskOffer, disk virt.Disk, fullCopy bool) (layers []*Layer) {
	stated := append([]virt.Source{disk.Source}, disk.Backing...)
	isMirrored := offer.Method == protocol.Mirrored
	// A full copy needs no backing file, where the target was made without one.
	isFlattened := len(stated) == 1 && isMirrored && fullCopy && standsAlone(disk)
	for depth, offered := range offer.Layers {
		layer := &Layer{Offer: offered, Disk: offer, IsTop: depth == 0}
		layer.Offer.Backing = nil
		if depth < len(stated) {
			layer.Offer.Layer = storage.Layer{Path: stated[depth].Path, Format: storage.Format(stated[depth].Format)}
		}
		if depth > 0 && isFlattened {
			layer.Action = protocol.Skip
		} else if depth > 0 {
			layers[depth-1].Offer.Backing = &layer.Offer.Layer
		}
		// Only a mirror can change a disk's format.
		if layer.Offer.Format != offered.Format && (depth > 0 || !isMirrored) {
			layer.Offer.Unsupported = "its format at the destination is another"
		}
		layers = append(layers, layer)
	}
	if len(stated) > 1 && len(stated) != len(layers) && layers[0].Offer.Unsupported == "" {
		layers[0].Offer.Unsupported = "its backing chain at the destination has another length"
	}
	return layers
}

// standsAlone reports whether a disk here is raw, or exists and has no backing file.
func standsAlone(disk virt.Disk) bool {
	if disk.Format == string(storage.Raw) {
		return true
	}
	info, err := storage.Inspect(storage.Layer{Path: disk.Path, Format: storage.Format(disk.Format)})
	return err == nil && info.Backing == nil
}

// ConfineAll checks every image that a definition names.
func (p *Planner) ConfineAll(definition *virt.Definition) error {
	for _, disk := range definition.Disks {
		for _, source := range append([]virt.Source{disk.Source}, disk.Backing...) {
			if source.Server != "" {
				continue
			}
			if _, err := p.Confine(source.Path); err != nil {
				return fmt.Errorf("disk %s: %w", disk.Target, err)
			}
		}
	}
	return nil
}
