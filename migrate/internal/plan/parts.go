package plan

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// An image that no QEMU has open can go as a plain file, even if we cannot read it. Such an image is opaque. It
// may have parts, which are other files that its header names: the extents of a vmdk, or the data file of a qcow2.
// Each part is offered as a raw disk of its own.
//
// libvirt finds the parent of some kinds of vmdk and not of others, and guesses its format. To name a parent in the
// domain's XML could thus change what the guest sees. So one that the XML leaves out is a part too.

const vmdk = "vmdk"

// DescribeParts also marks the disk's opaque layers.
func (s *Survey) DescribeParts(ctx context.Context, disk protocol.DiskOffer) (parts []protocol.DiskOffer, err error) {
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
		names := named.Parts
		if layer.Format == vmdk && depth == len(disk.Layers)-1 {
			names = append(names, filesOfParents(layer.Path, named.Backing)...)
		}
		for i, name := range names {
			isWritable := disk.Writable && depth == 0 && i < len(named.Parts)
			part := protocol.Part{Target: disk.Target, Depth: depth, Name: name}
			offer, err := s.describePart(ctx, disk, part, isWritable, len(parts)+1)
			if err != nil {
				return nil, err
			}
			parts = append(parts, offer)
		}
	}
	return parts, nil
}

// filesOfParents lists a vmdk's parents and their extents, by names that are relative to the image. It stops at a
// parent that cannot be read, since the guest cannot use that on this host either.
func filesOfParents(image string, parent *storage.Layer) (names []string) {
	for child, depth := "", 1; parent != nil && depth < storage.MaxChain; depth++ {
		name := namedBy(child, parent.Path)
		named, err := storage.FilesNamedBy(storage.Layer{Path: namedBy(image, name), Format: vmdk})
		if err != nil {
			break
		}
		names = append(names, name)
		for _, part := range named.Parts {
			names = append(names, namedBy(name, part))
		}
		child, parent = name, named.Backing
	}
	return names
}

// namedBy returns the file that a name in an image's header stands for.
func namedBy(image, name string) string {
	if filepath.IsAbs(name) {
		return filepath.Clean(name)
	}
	return filepath.Join(filepath.Dir(image), name)
}

func (s *Survey) describePart(
	ctx context.Context, of protocol.DiskOffer, part protocol.Part, isWritable bool, number int,
) (protocol.DiskOffer, error) {
	disk := partAsDisk(part, of.Layers[part.Depth].Path, isWritable)
	disk.Target = fmt.Sprintf("part %d of %s", number, of.Target)
	disk.Shareable = of.Method == protocol.NotCopied
	method, err := MethodWhenStopped(disk)
	if err != nil {
		return protocol.DiskOffer{}, fmt.Errorf("disk %s: %w", disk.Target, err)
	}
	offer, err := s.Describe(ctx, disk, method)
	offer.PartOf = &part
	offer.IsStored = of.IsStored
	return offer, err
}

// partAsDisk puts a part where QEMU will look for it, given the path of its image.
func partAsDisk(part protocol.Part, image string, isWritable bool) domxml.Disk {
	source := domxml.Source{Path: namedBy(image, part.Name), Format: string(storage.Raw)}
	return domxml.Disk{Source: source, ReadOnly: !isWritable, ChainEnds: true}
}

// findPart is for the destination. No map applies to a name in a header, but the domain's XML may name a data file.
func findPart(guest Guest, offer *protocol.DiskOffer) (domxml.Disk, bool) {
	part := *offer.PartOf
	isItsDisk := func(d protocol.DiskOffer) bool { return d.Target == part.Target && d.PartOf == nil }
	i := slices.IndexFunc(guest.Disks, isItsDisk)
	if i < 0 {
		return domxml.Disk{}, false
	}
	whole, _ := placeDisk(guest, &guest.Disks[i]) // The error is reported when that disk is planned.
	if part.Depth < 0 || part.Depth >= len(whole.chain) {
		return domxml.Disk{}, false
	}
	image := whole.chain[part.Depth]
	if image.stated.DataFile != "" {
		part.Name = image.stated.DataFile
	}
	disk := partAsDisk(part, image.Offer.Path, offer.Writable)
	disk.Target = offer.Target
	return disk, true
}

var errOtherPart = errors.New("cannot be carried: the file of that name has other content, " +
	"and the image's header names no other")

func countParts(disks []protocol.DiskOffer) (count int) {
	for _, disk := range disks {
		if disk.PartOf != nil {
			count++
		}
	}
	return count
}
