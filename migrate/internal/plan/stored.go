package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// A guest may have a second definition. One that runs has the stored one, with which it will boot next, and one that
// is shut off may have that of its managed save. A disk that only the second has is a stored disk. No QEMU has it
// open, so it goes as the disks of a guest that is shut off do.

const notCopiedWhenStored = "would be left behind: it is not known to be shared, and only a QEMU that has it open can copy a block device, " +
	"a network disk, a shareable disk or one that is in use. Move the guest while it runs with that disk, or detach the disk"

// storedXML returns the second definition, or "". For a guest that runs, it is the one that libvirt will send with
// Finish, as far as that can be known now. With --p2p, libvirt keeps --persistent-xml from us.
func (n *Negotiation) storedXML() (string, error) {
	if given := n.Migration.Get(rpc.PersistentXML); given != "" && n.Migration.Flags.Has(rpc.Persist) {
		return given, nil
	}
	return n.ownStoredXML()
}

func (n *Negotiation) ownStoredXML() (string, error) {
	switch {
	case n.IsStopped:
		return n.Domain.SavedXML()
	case n.Migration.Flags.Has(rpc.Persist):
		return n.Domain.MigratableStoredXML()
	}
	return "", nil
}

// StoredName is for people.
func StoredName(isStopped bool) string {
	if isStopped {
		return "the managed save"
	}
	return "the stored definition"
}

// offerStoredDisks follows the guest's other disks.
func (n *Negotiation) offerStoredDisks(ctx context.Context, survey *Survey, request *protocol.PlanRequest) error {
	disks, err := n.findStoredDisks(request.StoredXML)
	if err != nil {
		return err
	}
	for _, disk := range disks {
		// Its drive may hold another image now, and a plan knows each disk by its target.
		disk.Target += " of " + StoredName(n.IsStopped)
		if !n.Client.Extensions.Has(protocol.WholeDefinitions) {
			n.leaveStoredDisk(disk)
			continue
		}
		offer, err := describeStoredDisk(ctx, survey, disk)
		if err != nil {
			n.Obstacles.Add(err)
			offer = protocol.DiskOffer{Target: disk.Target, IsRefused: true}
		}
		offer.IsStored = true
		request.Disks = append(request.Disks, offer)
	}
	return nil
}

// findStoredDisks leaves out those that this host lacks too, and those that --persistent-xml takes out or names otherwise.
func (n *Negotiation) findStoredDisks(wantedXML string) ([]virt.Disk, error) {
	ownXML, err := n.ownStoredXML()
	if err != nil || ownXML == "" {
		return nil, err
	}
	present, errPresent := n.Domain.Definition()
	own, errOwn := virt.ParseDefinition(ownXML)
	wanted, errWanted := virt.ParseDefinition(wantedXML)
	if err := errors.Join(errPresent, errOwn, errWanted); err != nil {
		return nil, err
	}
	for _, definition := range []*virt.Definition{present, own, wanted} {
		_ = n.Libvirt.Locate(definition) // A volume that is not here has no path.
	}
	return slices.DeleteFunc(own.Disks, func(disk virt.Disk) bool {
		return isAmong(disk, present.Disks) || !isAmong(disk, wanted.Disks) || isMissing(disk.Source)
	}), nil
}

// isAmong is false for a disk that is written to where the others only read it, since their plan would not do for it.
func isAmong(disk virt.Disk, disks []virt.Disk) bool {
	return slices.ContainsFunc(disks, func(other virt.Disk) bool { return disk.IsAt(other.Source) && (disk.ReadOnly || !other.ReadOnly) })
}

func isMissing(source virt.Source) bool {
	if source.Path == "" {
		return source.Pool != ""
	}
	_, err := os.Stat(source.Path)
	return errors.Is(err, fs.ErrNotExist)
}

// leaveStoredDisk is for a peer that would not look at it.
func (n *Negotiation) leaveStoredDisk(disk virt.Disk) {
	const stays = "disk %s (%s) would stay behind, since the destination's release of Handoff does not take such a disk"
	switch {
	case disk.Path == "":
		n.Warnings = append(n.Warnings, fmt.Sprintf(stays, disk.Target, disk.Address))
	case disk.ReadOnly:
		n.Warnings = append(n.Warnings, fmt.Sprintf(stays, disk.Target, disk.Path))
	default:
		n.Obstacles.Add(fmt.Errorf(stays+"; upgrade Handoff there, or shut the guest down and start it again first", disk.Target, disk.Path))
	}
}

func describeStoredDisk(ctx context.Context, survey *Survey, disk virt.Disk) (protocol.DiskOffer, error) {
	disk.IsClosed = true
	if err := addBackingFiles(&disk); err != nil {
		return protocol.DiskOffer{}, err
	}
	method, _ := methodWhenStopped(disk) // One that is in use is not copied, and may yet be shared.
	return survey.Describe(ctx, disk, method)
}

// AddStoredDisks gives a definition at the destination each stored disk that is offered.
func AddStoredDisks(guest *virt.Definition, storedXML string, offers []protocol.DiskOffer) error {
	if !slices.ContainsFunc(offers, func(offer protocol.DiskOffer) bool { return offer.IsStored }) {
		return nil
	}
	stored, err := virt.ParseDefinition(storedXML)
	if err != nil {
		return err
	}
	for _, offer := range offers {
		target, _, _ := strings.Cut(offer.Target, " ")
		i := slices.IndexFunc(stored.Disks, func(disk virt.Disk) bool { return disk.Target == target })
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
			return other != layer && other.IsWritable() && other.Action.Writes() && other.Path != "" && other.Path == layer.Path
		}
		if i := slices.IndexFunc(layers, isFilledAs); i >= 0 && (layer.Disk.IsStored || layers[i].Disk.IsStored) {
			err := fmt.Errorf("would be the same file as disk %s; take either out of the guest", layers[i].Disk.Target)
			obstacles = append(obstacles, layer.explain(err))
		}
	}
	return obstacles
}

// JudgeUnplanned is for the disks of a second definition that no plan covers: the source lacks them too, or is of an
// earlier release, or an operator has named them. The guest would start with whatever is at their paths here.
func (p *Planner) JudgeUnplanned(guest Guest, stored *virt.Definition) (obstacles []error, warnings []string) {
	for _, disk := range stored.Disks {
		if disk.Path+disk.Pool == "" || isAmong(disk, guest.Definition.Disks) {
			continue
		}
		name := fmt.Sprintf("disk %s of %s (%s)", disk.Target, StoredName(guest.IsStopped), cmp.Or(disk.Path, disk.Pool+"/"+disk.Volume))
		user := otherUserOf(guest, disk.Path)
		switch {
		case user != "" && !disk.ReadOnly && !disk.Shareable:
			obstacles = append(obstacles, fmt.Errorf("%s is in use by domain %q; "+
				"take the disk out of that definition, or give it another path", name, user))
		case !isMissing(disk.Source):
			warnings = append(warnings, name+" does not go along, so the guest gets the file that is at the destination")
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
	isFile := func(source virt.Source) bool {
		return source.Path != "" && path != "" && storage.SameFile(source.Path, path)
	}
	hasFile := func(disk virt.Disk) bool { return slices.ContainsFunc(filesOf(disk, true), isFile) }
	for _, neighbour := range guest.Neighbours {
		if neighbour.UUID != guest.Definition.UUID && slices.ContainsFunc(neighbour.Disks, hasFile) {
			return neighbour.Name
		}
	}
	return ""
}
