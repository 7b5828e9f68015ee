package plan

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A guest may have a second definition. One that runs has the stored one, with which it will boot next, and one that
// is shut off may have that of its managed save. A disk that only the second has is a stored disk. No QEMU has it
// open, so it goes as the disks of a guest that is shut off do.

const notCopiedWhenStored = "would be left behind: it is not known to be shared, " +
	"and only a QEMU that has it open can copy a block device, " +
	"a network disk, a shareable disk or one that is in use. " +
	"Move the guest while it runs with that disk, or detach the disk"

// StoredName is what messages call a guest's second definition.
func StoredName(isStopped bool) string {
	if isStopped {
		return "the managed save"
	}
	return "the stored definition"
}

// StoredDisks returns the disks of the guest's own second definition that its present one lacks. It leaves out those
// that this host lacks too, and those that the wanted one, as from --persistent-xml, takes out or names otherwise.
func StoredDisks(present, own, wanted *domxml.Definition) []domxml.Disk {
	return slices.DeleteFunc(own.Disks, func(disk domxml.Disk) bool {
		return isAmong(disk, present.Disks) || !isAmong(disk, wanted.Disks) || isMissing(disk.Source)
	})
}

// isAmong is false for a disk that is written to where the others only read it, since their plan would not do for it.
func isAmong(disk domxml.Disk, disks []domxml.Disk) bool {
	return slices.ContainsFunc(disks, func(other domxml.Disk) bool {
		return disk.IsAt(other.Source) && (disk.ReadOnly || !other.ReadOnly)
	})
}

func isMissing(source domxml.Source) bool {
	if source.Path == "" {
		return source.Pool != ""
	}
	return isGone(source.Path)
}

// DescribeStored is Describe for a stored disk.
func (s *Survey) DescribeStored(ctx context.Context, disk domxml.Disk) (protocol.DiskOffer, error) {
	disk.IsClosed = true
	if err := addBackingFiles(&disk); err != nil {
		return protocol.DiskOffer{}, err
	}
	method, _ := MethodWhenStopped(disk) // One that is in use is not copied, and may yet be shared.
	return s.Describe(ctx, disk, method)
}

// AddStoredDisks gives a definition at the destination each stored disk that is offered.
func AddStoredDisks(guest *domxml.Definition, storedXML string, offers []protocol.DiskOffer) error {
	if !slices.ContainsFunc(offers, func(offer protocol.DiskOffer) bool { return offer.IsStored }) {
		return nil
	}
	stored, err := domxml.ParseDefinition(storedXML)
	if err != nil {
		return err
	}
	for _, offer := range offers {
		target, _, _ := strings.Cut(offer.Target, " ")
		i := slices.IndexFunc(stored.Disks, func(disk domxml.Disk) bool { return disk.Target == target })
		if offer.IsStored && i >= 0 {
			disk := stored.Disks[i]
			disk.Target = offer.Target
			guest.Disks = append(guest.Disks, disk)
		}
	}
	return nil
}

// CheckStoredLayers refuses a stored disk that has, among its files, one that the plan fills for another disk.
func CheckStoredLayers(layers []*Layer) (obstacles []error) {
	for _, layer := range layers {
		isFilledAs := func(other *Layer) bool {
			return other != layer && other.IsWritable() && other.Action.Writes() &&
				other.Path != "" && other.Path == layer.Path
		}
		if i := slices.IndexFunc(layers, isFilledAs); i >= 0 && (layer.Disk.IsStored || layers[i].Disk.IsStored) {
			err := fmt.Errorf("would be the same file as disk %s; take either out of the guest", layers[i].Disk.Target)
			obstacles = append(obstacles, layer.explain(err))
		}
	}
	return obstacles
}

// CheckUnplanned is for the disks of a second definition that no plan covers: the source lacks them too, or is of an
// earlier release, or an operator has named them. The guest would start with whatever is at their paths here.
func (p *Planner) CheckUnplanned(guest Guest, stored *domxml.Definition) (obstacles []error, warnings []string) {
	for _, disk := range stored.Disks {
		if disk.Path+disk.Pool == "" || isAmong(disk, guest.Definition.Disks) {
			continue
		}
		name := fmt.Sprintf("disk %s of %s (%s)", disk.Target, StoredName(guest.IsStopped),
			cmp.Or(disk.Path, disk.Pool+"/"+disk.Volume))
		user := otherUserOf(guest, disk.Path)
		switch {
		case user != "" && !disk.ReadOnly && !disk.Shareable:
			obstacles = append(obstacles, fmt.Errorf("%s is in use by domain %q; "+
				"take the disk out of that definition, or give it another path", name, user))
		case !isMissing(disk.Source):
			warnings = append(warnings, name+" does not go along, "+
				"so the guest gets the file that is at the destination")
		case !disk.ReadOnly && !p.Extensions.Has(protocol.WholeDefinitions):
			obstacles = append(obstacles, fmt.Errorf("%s would be left behind; "+
				"upgrade Handoff at the source, or shut the guest down and start it again first", name))
		default:
			warnings = append(warnings, name+" is not at the destination, and does not go along")
		}
	}
	return obstacles, warnings
}

// otherUserOf returns the name of another domain that has a file in one of its disks, or "".
func otherUserOf(guest Guest, path string) string {
	isFile := func(source domxml.Source) bool {
		return source.Path != "" && path != "" && storage.SameFile(source.Path, path)
	}
	hasFile := func(disk domxml.Disk) bool { return slices.ContainsFunc(filesOf(disk, true), isFile) }
	for _, neighbour := range guest.Neighbours {
		if neighbour.UUID != guest.Definition.UUID && slices.ContainsFunc(neighbour.Disks, hasFile) {
			return neighbour.Name
		}
	}
	return ""
}
