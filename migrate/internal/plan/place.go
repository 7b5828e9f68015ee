package plan

import (
	"errors"
	"fmt"
	"regexp"
	"slices"

	"handoff/internal/peers"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A disk is one of the guest's, as the domain's XML for this host has it.
type disk struct {
	chain
	domxml.Disk
	offer *protocol.DiskOffer
	// hasOtherChain means that the XML gives it more or fewer layers than it has at the source.
	hasOtherChain bool
}

// errNamedAlready is for a disk whose obstacle someone else has found.
var errNamedAlready = errors.New("its obstacle has been named already")

// A format comes from a peer, and goes into qemu-img's options.
var formatName = regexp.MustCompile(`^[a-z0-9]+$`)

// placeDisk gives each layer of an offered disk its place on this host. It does so even if it fails.
func placeDisk(guest Guest, offer *protocol.DiskOffer) (disk, error) {
	d := disk{offer: offer}
	var isFound bool
	d.Disk, isFound = findDisk(guest, offer)
	if isFound {
		offer.Writable = offer.Writable || !d.ReadOnly
	}
	d.placeLayers(guest.Map)
	switch {
	case !isFound:
		return d, fmt.Errorf("disk %q is missing from the domain's XML for the destination", offer.Target)
	case offer.IsRefused || d.Pool != "" && d.Path == "":
		return d, errNamedAlready
	case slices.ContainsFunc(d.chain, func(l *Layer) bool { return !formatName.MatchString(string(l.Offer.Format)) }):
		return d, fmt.Errorf("disk %s has a format that QEMU does not know", d.Target)
	}
	return d, nil
}

func findDisk(guest Guest, offer *protocol.DiskOffer) (domxml.Disk, bool) {
	if offer.PartOf != nil {
		return findPart(guest, offer)
	}
	i := slices.IndexFunc(guest.Definition.Disks, func(d domxml.Disk) bool { return d.Target == offer.Target })
	if i < 0 {
		return domxml.Disk{}, false
	}
	return guest.Definition.Disks[i], true
}

// placeLayers takes the source's word for the layers that the XML leaves out. libvirt writes
// there only those that it did not find in the images' headers.
func (d *disk) placeLayers(names peers.Map) {
	stated := d.Chain()
	for depth, offered := range d.offer.Layers {
		layer := &Layer{
			Offer: offered, Disk: d.offer, IsTop: depth == 0, sourceFormat: offered.Format,
			Unchanged: func() bool { return true },
		}
		layer.stated = domxml.Source{
			Path: names.Path(offered.Path), Format: string(offered.Format), Address: offered.Address,
		}
		if depth < len(stated) {
			layer.stated = stated[depth]
		} else {
			layer.isRenamed = layer.stated.Path != offered.Path
		}
		layer.Offer.Layer = storage.Layer{Path: layer.stated.Path, Format: storage.Format(layer.stated.Format)}
		layer.Offer.Backing = nil
		if depth > 0 {
			d.chain[depth-1].Offer.Backing = &layer.Offer.Layer
		}
		d.chain = append(d.chain, layer)
	}
	d.hasOtherChain = len(stated) > len(d.chain) || d.ChainEnds && len(stated) < len(d.chain)
}

// edit returns the change to the disk's XML, which at first changes nothing.
func (d disk) edit() *domxml.DiskEdit {
	top := d.chain[0]
	if top.Edit == nil {
		top.Edit = &domxml.DiskEdit{Target: d.Target, Former: d.Source, Chain: make([]domxml.Source, 1)}
	}
	return top.Edit
}

// restate edits the XML to name each layer, down to the last one that has another path here.
func (d disk) restate() {
	for depth, layer := range d.chain {
		isMisnamed := layer.isRenamed && d.chain[depth-1].keepsSourcesHeader()
		if !layer.isElsewhere && !isMisnamed || layer.Action == protocol.Skip && layer.Path == "" {
			continue
		}
		edit := d.edit()
		edit.Chain = nil
		for _, each := range d.chain[:depth+1] {
			edit.Chain = append(edit.Chain, domxml.Source{Path: each.Offer.Path, Format: string(each.Offer.Format)})
		}
		if !d.chain[0].isElsewhere {
			edit.Chain[0].Path = ""
		}
	}
}

// ReadOnlyPaths lists the files here that the plan for a guest may compare or bring.
func (p *Planner) ReadOnlyPaths(guest Guest) (paths []string) {
	for i := range guest.Disks {
		d, _ := placeDisk(guest, &guest.Disks[i]) // Decide reports the error.
		for depth, layer := range d.chain {
			if layer.IsWritable() {
				continue
			}
			names := []string{layer.Offer.Path, plainName(layer.Offer.Path), d.chain[depth:].substituteName()}
			for _, name := range names {
				if path, err := p.Confine(name); err == nil {
					paths = append(paths, path)
				}
			}
		}
	}
	return paths
}

// ConfineAll checks every image that a definition names, and returns an error for each disk that fails.
func (p *Planner) ConfineAll(disks []domxml.Disk) (obstacles []error) {
	for _, disk := range disks {
		if disk.ReadOnly && disk.IsOptional && isGone(disk.Path) {
			continue
		}
		for depth, source := range disk.Chain() {
			if source.Path == "" {
				continue
			}
			if _, err := p.confineImage(source.Path, depth > 0 || disk.ReadOnly); err != nil {
				obstacles = append(obstacles, fmt.Errorf("disk %s: %w", disk.Target, err))
				break
			}
		}
	}
	return obstacles
}
