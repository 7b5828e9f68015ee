package plan

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// An image that no QEMU has open can go as a plain file, even if we cannot read it. Such an image is opaque. It
// may have parts, which are other files that its header names: the extents of a vmdk, or the data file of a qcow2.
// Each part is offered as a raw disk of its own.

// offerOpaqueImages follows the guest's disks.
func (n *Negotiation) offerOpaqueImages(ctx context.Context, survey *Survey, request *protocol.PlanRequest) {
	if !n.Client.Extensions.Has(protocol.AnyFile) {
		return
	}
	var parts []protocol.DiskOffer
	for _, disk := range request.Disks {
		if !n.IsStopped && !disk.IsStored {
			continue
		}
		found, err := survey.describeParts(ctx, disk)
		n.Obstacles.Add(err)
		parts = append(parts, found...)
	}
	request.Disks = append(request.Disks, parts...)
}

// describeParts also marks the disk's opaque layers.
func (s *Survey) describeParts(ctx context.Context, disk protocol.DiskOffer) (parts []protocol.DiskOffer, err error) {
	for depth := range disk.Layers {
		layer := &disk.Layers[depth]
		if layer.Unsupported == "" || layer.LUKS != "" || layer.Path == "" {
			continue
		}
		named, err := storage.FilesNamedBy(layer.Layer)
		if err != nil {
			layer.Unsupported = err.Error() // It may yet be shared.
			continue
		}
		layer.IsOpaque = true
		for _, name := range named.Parts {
			part, err := s.describePart(ctx, disk, protocol.Part{Target: disk.Target, Depth: depth, Name: name}, len(parts)+1)
			if err != nil {
				return nil, err
			}
			parts = append(parts, part)
		}
	}
	return parts, nil
}

func (s *Survey) describePart(ctx context.Context, of protocol.DiskOffer, part protocol.Part, number int) (protocol.DiskOffer, error) {
	disk := partAsDisk(part, of.Layers[part.Depth].Path, of.Writable)
	disk.Target = fmt.Sprintf("part %d of %s", number, of.Target)
	disk.Shareable = of.Method == protocol.NotCopied
	method, err := methodWhenStopped(disk)
	if err != nil {
		return protocol.DiskOffer{}, fmt.Errorf("disk %s: %w", disk.Target, err)
	}
	offer, err := s.Describe(ctx, disk, method)
	offer.PartOf = &part
	offer.IsStored = of.IsStored
	return offer, err
}

// partAsDisk puts a part where QEMU will look for it, given the path of its image.
func partAsDisk(part protocol.Part, image string, isDiskWritable bool) virt.Disk {
	path := part.Name
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(image), path)
	}
	return virt.Disk{
		Source:   virt.Source{Path: path, Format: string(storage.Raw)},
		ReadOnly: part.Depth > 0 || !isDiskWritable, ChainEnds: true,
	}
}

// findPart is for the destination. No map applies to a name in a header, but the domain's XML may name a data file.
func findPart(guest Guest, offer *protocol.DiskOffer) (virt.Disk, bool) {
	part := *offer.PartOf
	i := slices.IndexFunc(guest.Disks, func(d protocol.DiskOffer) bool { return d.Target == part.Target && d.PartOf == nil })
	if i < 0 {
		return virt.Disk{}, false
	}
	whole, _ := locateDisk(guest, &guest.Disks[i]) // Its own turn reports that.
	if part.Depth < 0 || part.Depth >= len(whole.chain) {
		return virt.Disk{}, false
	}
	image := whole.chain[part.Depth]
	if image.stated.DataFile != "" {
		part.Name = image.stated.DataFile
	}
	disk := partAsDisk(part, image.Offer.Path, whole.offer.Writable)
	disk.Target = offer.Target
	return disk, true
}

var errOtherPart = errors.New("cannot be carried: the file of that name has other content, and the image's header names no other")

func countParts(disks []protocol.DiskOffer) (count int) {
	for _, disk := range disks {
		if disk.PartOf != nil {
			count++
		}
	}
	return count
}
