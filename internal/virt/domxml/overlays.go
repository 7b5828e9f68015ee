package domxml

import (
	"fmt"
	"slices"
	"strings"

	"libvirt.org/go/libvirtxml"
)

// OverlaySuffix follows an image's path in that of the overlay which it has during a move by a replica.
const OverlaySuffix = ".handoff-overlay"

// HasOverlay reports whether the top of the disk is such an overlay.
func (d Disk) HasOverlay() bool { return strings.HasSuffix(d.Path, OverlaySuffix) }

// A Stack is some qcow2 files that are put over a disk's image.
type Stack struct {
	Image Source
	// Layers are top first.
	Layers []string
}

// WithOverlays takes any document with a domain in it.
func WithOverlays(document string, stacks []Stack) (string, error) {
	if len(stacks) == 0 {
		return document, nil
	}
	return rewriteDisks(document, func(element *libvirtxml.DomainDisk, disk Disk) (isChanged bool, err error) {
		i := slices.IndexFunc(stacks, func(stack Stack) bool { return stack.Image.IsAt(disk.Source) })
		if i < 0 {
			return false, nil
		}
		for _, path := range slices.Backward(stacks[i].Layers) {
			push(element, path)
		}
		return true, nil
	})
}

// WithoutOverlays takes each overlay out of its disk's chain, with all that lies between it and its image.
func WithoutOverlays(document string) (string, error) {
	if !strings.Contains(document, OverlaySuffix) {
		return document, nil
	}
	return rewriteDisks(document, func(element *libvirtxml.DomainDisk, disk Disk) (isChanged bool, err error) {
		chain := disk.Chain()
		at := slices.IndexFunc(chain, func(image Source) bool { return strings.HasSuffix(image.Path, OverlaySuffix) })
		if at < 0 {
			return false, nil
		}
		path := strings.TrimSuffix(chain[at].Path, OverlaySuffix)
		count := slices.IndexFunc(chain[at:], func(image Source) bool { return image.Path == path || image.Pool != "" })
		if count < 0 {
			return false, fmt.Errorf("disk %s does not have %s beneath its overlay", disk.Target, path)
		}
		for range count {
			removeFromChain(element, at)
		}
		return true, nil
	})
}

// removeFromChain takes a depth of 0 for the top.
func removeFromChain(disk *libvirtxml.DomainDisk, depth int) {
	if depth == 0 {
		pop(disk)
		return
	}
	link := &disk.BackingStore
	for range depth - 1 {
		link = &(*link).BackingStore
	}
	*link = (*link).BackingStore
}

func push(disk *libvirtxml.DomainDisk, path string) {
	if disk.Driver == nil {
		disk.Driver = &libvirtxml.DomainDiskDriver{Name: "qemu", Type: "raw"}
	}
	beneath := &libvirtxml.DomainDiskBackingStore{
		Format: &libvirtxml.DomainDiskFormat{Type: disk.Driver.Type}, Source: disk.Source, BackingStore: disk.BackingStore,
	}
	disk.Source = &libvirtxml.DomainDiskSource{
		File: &libvirtxml.DomainDiskSourceFile{File: path}, StartupPolicy: beneath.Source.StartupPolicy,
	}
	beneath.Source.StartupPolicy, beneath.Source.Index = "", 0
	disk.Driver.Type = "qcow2"
	disk.BackingStore = beneath
}

func pop(disk *libvirtxml.DomainDisk) {
	beneath := disk.BackingStore
	beneath.Source.StartupPolicy = disk.Source.StartupPolicy
	disk.Source = beneath.Source
	disk.Driver.Type = beneath.Format.Type
	disk.BackingStore = beneath.BackingStore
}
