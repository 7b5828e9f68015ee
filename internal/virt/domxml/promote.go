package domxml

import (
	"cmp"
	"slices"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/virt/internal/xmltree"
)

// A Promotion turns a guest's definition into the one with which it starts from its replica.
type Promotion struct {
	// Disks are the replicated ones, by their targets.
	Disks map[string]Images
	// Paths are those that other disks get, and Without are the targets of those that are left out.
	Paths   map[string]string
	Without []string
}

// Apply leaves all else as it is, except that libvirt makes a new <genid>. That tells the guest that it has gone back
// in time.
func (p Promotion) Apply(document string) (string, error) {
	document, err := rewriteDisks(document, p.rewrite)
	if err != nil {
		return "", err
	}
	elements, err := xmltree.Find(document)
	if err != nil {
		return "", err
	}
	var replacements []xmltree.Replacement
	for _, e := range elements {
		switch {
		case e.IsAt("domain/genid"):
			replacements = append(replacements, e.Whole.With("<genid/>"))
		case e.IsAt("domain/devices/disk/target") && slices.Contains(p.Without, e.Get("dev")):
			replacements = append(replacements, e.Parent.Whole.With(""))
		}
	}
	return xmltree.Replace(document, replacements), nil
}

func (p Promotion) rewrite(element *libvirtxml.DomainDisk, disk Disk) (isChanged bool, err error) {
	if path := p.Paths[disk.Target]; path != "" {
		Source{Path: path}.placeIn(element.Source)
		element.BackingStore = nil
		return true, nil
	}
	images, isReplicated := p.Disks[disk.Target]
	if !isReplicated {
		return false, nil
	}
	chain := images.elements()
	element.Source, element.BackingStore = chain.Source, chain.BackingStore
	element.Auth, element.Encryption, element.Mirror = nil, nil, nil
	element.Driver = cmp.Or(element.Driver, &libvirtxml.DomainDiskDriver{Name: "qemu"})
	element.Driver.Type = chain.Format.Type
	// A file takes no SCSI commands.
	if element.Device == "lun" {
		element.Device, element.RawIO, element.SGIO = "disk", "", ""
	}
	return true, nil
}
