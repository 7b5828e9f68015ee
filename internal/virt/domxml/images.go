package domxml

import (
	"slices"

	"libvirt.org/go/libvirtxml"
)

// Images are all of a disk's, so that libvirt follows no header.
type Images struct {
	// Chain is top first, and has only paths and formats.
	Chain []Source
	// Secret is the UUID of the one that opens all of them, or "".
	Secret string
}

func (images Images) elements() *libvirtxml.DomainDiskBackingStore {
	chain := &libvirtxml.DomainDiskBackingStore{}
	for _, image := range slices.Backward(images.Chain) {
		source := &libvirtxml.DomainDiskSource{File: &libvirtxml.DomainDiskSourceFile{File: image.Path}}
		if images.Secret != "" {
			source.Encryption = &libvirtxml.DomainDiskEncryption{
				Format: "luks", Secrets: []libvirtxml.DomainDiskSecret{{Type: "passphrase", UUID: images.Secret}},
			}
		}
		format := &libvirtxml.DomainDiskFormat{Type: image.Format}
		chain = &libvirtxml.DomainDiskBackingStore{Format: format, Source: source, BackingStore: chain}
	}
	return chain
}
