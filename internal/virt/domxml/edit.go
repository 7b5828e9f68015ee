package domxml

import (
	"fmt"
	"io/fs"
	"os"
	"slices"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/virt/internal/xmltree"
)

// A DiskEdit changes where a disk's images are.
type DiskEdit struct {
	// Target and Former say which disk is meant. Another image in that drive is left alone. With no
	// Target, the image may be in any drive.
	Target string
	Former Source
	// Chain has the disk's image and its first backing files. One without a path stays as it is.
	Chain []Source
	// Ends means that there is no backing file below those.
	Ends bool
	// Size, unless 0, is how much of a larger device the disk takes.
	Size int64
}

// EditDisks takes any document with a domain in it, and rewrites only the disks that change.
func EditDisks(document string, edits []DiskEdit) (string, error) {
	if len(edits) == 0 {
		return document, nil
	}
	return rewriteDisks(document, func(element *libvirtxml.DomainDisk, disk Disk) (isChanged bool, err error) {
		i := slices.IndexFunc(edits, func(e DiskEdit) bool {
			return (e.Target == "" || e.Target == disk.Target) && e.Former.IsAt(disk.Source)
		})
		if i >= 0 {
			edits[i].apply(element)
		}
		return i >= 0, nil
	})
}

// A diskRewriter may change the element of a drive that has something in it.
type diskRewriter func(*libvirtxml.DomainDisk, Disk) (isChanged bool, err error)

func rewriteDisks(document string, rewrite diskRewriter) (string, error) {
	elements, err := xmltree.Find(document)
	if err != nil {
		return "", err
	}
	var replacements []xmltree.Replacement
	for _, e := range elements {
		if !e.IsDevice("disk") {
			continue
		}
		edited, err := rewriteDisk(e.Whole.In(document), rewrite)
		if err != nil {
			return "", fmt.Errorf("edit the domain's XML: %w", err)
		}
		replacements = append(replacements, e.Whole.With(edited))
	}
	return xmltree.Replace(document, replacements), nil
}

func rewriteDisk(text string, rewrite diskRewriter) (string, error) {
	var element libvirtxml.DomainDisk
	if err := element.Unmarshal(text); err != nil {
		return "", err
	}
	disk, isLoaded := parseDisk(element)
	if !isLoaded {
		return text, nil
	}
	if isChanged, err := rewrite(&element, disk); err != nil || !isChanged {
		return text, err
	}
	return element.Marshal()
}

// IsAt reports whether both name the same place.
func (s Source) IsAt(other Source) bool {
	if s.Pool != "" && other.Pool != "" {
		return s.Pool == other.Pool && s.Volume == other.Volume
	}
	return s.Path == other.Path && s.Address == other.Address
}

func (e DiskEdit) apply(disk *libvirtxml.DomainDisk) {
	e.Chain[0].placeIn(disk.Source)
	if top := e.Chain[0]; top.Path != "" && top.Format != "" && disk.Driver != nil {
		disk.Driver.Type = top.Format
	}
	if e.Size > 0 {
		slice := libvirtxml.DomainDiskSlice{Type: "storage", Size: uint(e.Size)}
		disk.Source.Slices = &libvirtxml.DomainDiskSlices{Slices: []libvirtxml.DomainDiskSlice{slice}}
	}
	store := &disk.BackingStore
	for _, backing := range e.Chain[1:] {
		if *store == nil || (*store).Format == nil {
			*store = &libvirtxml.DomainDiskBackingStore{Source: &libvirtxml.DomainDiskSource{}}
		}
		(*store).Format = &libvirtxml.DomainDiskFormat{Type: backing.Format}
		backing.placeIn((*store).Source)
		store = &(*store).BackingStore
	}
	if e.Ends {
		*store = &libvirtxml.DomainDiskBackingStore{}
	}
}

func (s Source) placeIn(element *libvirtxml.DomainDiskSource) {
	switch {
	case s.Path == "":
	case element.Block != nil && element.Block.Dev == s.Path:
	case isDeviceFile(s.Path):
		element.File, element.Volume, element.Network = nil, nil, nil
		element.Block = &libvirtxml.DomainDiskSourceBlock{Dev: s.Path}
	case element.File != nil:
		element.File.File = s.Path
	default:
		element.Block, element.Volume, element.Network = nil, nil, nil
		element.File = &libvirtxml.DomainDiskSourceFile{File: s.Path}
	}
}

func isDeviceFile(path string) bool {
	stat, err := os.Stat(path)
	return err == nil && stat.Mode()&fs.ModeDevice != 0
}
