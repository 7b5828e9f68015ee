package plan

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"handoff/internal/sharing"
	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// checkTarget makes sure that a writable disk can be made, and that what is in its place may be replaced.
func (p *Planner) checkTarget(ctx context.Context, layer *Layer, guest Guest) error {
	if layer.Action == protocol.Mirror && layer.Offer.Snapshots > 0 {
		return errors.New("has internal snapshots, which a storage copy would lose. " +
			"To keep them, run `handoff track`, restart the guest and migrate with --unsafe in place of the copy")
	}
	user, isOwnDisk := findUser(layer, guest)
	if user == "" && !layer.isAbsent && storage.InUse(layer.Path) {
		user = "a running QEMU"
	}
	if user != "" {
		return fmt.Errorf("is in use by %s; give the disk another path with --xml", user)
	}
	if !layer.isAbsent {
		err := p.checkReplaceable(ctx, layer, guest.Definition.UUID, isOwnDisk)
		if err != nil || layer.Action == protocol.Occupied {
			return err
		}
	}
	return checkCreatable(layer)
}

func (p *Planner) checkReplaceable(ctx context.Context, layer *Layer, uuid string, isOwnDisk bool) error {
	isDevice := storage.IsDevice(layer.Path)
	isEmpty, err := p.isEmpty(ctx, layer)
	switch {
	case err != nil:
		return fmt.Errorf("cannot be read: %w", err)
	case isDevice && !isEmpty:
		return p.refuseOccupied(layer)
	// An empty device may do, since nothing is written to it until the guest's data shows it to be another.
	case !isDevice && layer.Verdict.Relation == sharing.Unknown:
		return errors.New(mayBeLiveDisk)
	case isEmpty:
		layer.Offer.Owner, err = storage.OwnerOf(layer.Path)
		return err
	case p.LeftDisks.LeftBy(uuid, layer.Path):
		return nil
	case isOwnDisk:
		layer.KeepOld = true
		return nil
	}
	return errors.New("is in the way: it holds data, and is not known as an older copy of this disk. " +
		"Give the disk another path with --xml, or find out at the destination whose file that is")
}

// isEmpty reports whether replacing a layer's file would lose nothing.
func (p *Planner) isEmpty(ctx context.Context, layer *Layer) (bool, error) {
	disk, err := p.Tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return false, err
	}
	defer disk.Close()
	isBlank, err := sharing.IsBlank(ctx, disk)
	// A guest can make its raw disk begin like an empty qcow2 image.
	if isBlank || err != nil || layer.Offer.Format != storage.QCOW2 {
		return isBlank, err
	}
	return storage.IsEmpty(layer.Path)
}

// refuseOccupied leaves the words to a source that can tell whose data the device holds.
func (p *Planner) refuseOccupied(layer *Layer) error {
	if !p.Extensions.Has(protocol.SharingEvidence) {
		return errors.New("holds data, and " + mayBeLiveDisk)
	}
	layer.Action = protocol.Occupied
	layer.Path = layer.Offer.Path
	layer.Host, _ = os.Hostname() // Without it the source gives no command.
	return nil
}

func checkCreatable(layer *Layer) error {
	offer := layer.Offer
	isDevice := storage.IsDevice(layer.Path)
	switch {
	case offer.Format != storage.QCOW2 && (offer.Format != storage.Raw || offer.Backing != nil):
		return fmt.Errorf("cannot be made as %s with the source's backing chain", offer.Format)
	case !isDevice && strings.HasPrefix(layer.Path, "/dev/"):
		return errors.New("does not exist; Handoff cannot create a block device")
	case isDevice && (layer.Action != protocol.Mirror || offer.Format != storage.Raw):
		return errors.New("is a block device, which can only be filled as raw, by --copy-storage-all")
	}
	return nil
}

// findUser names another domain that uses a layer's path, and reports whether the guest's
// own definition on this host has it as a disk.
func findUser(layer *Layer, guest Guest) (user string, isOwnDisk bool) {
	for _, neighbour := range guest.Neighbours {
		for _, disk := range neighbour.Disks {
			depth := slices.IndexFunc(filesOf(disk, !layer.isAbsent), func(path string) bool {
				return path != "" && storage.SameFile(path, layer.Path)
			})
			if depth == 0 && neighbour.UUID == guest.Definition.UUID {
				isOwnDisk = true
			} else if depth >= 0 {
				user = fmt.Sprintf("domain %q", neighbour.Name)
			}
		}
	}
	return user, isOwnDisk
}

// filesOf lists a disk's files, top first. A stopped domain's XML leaves out the backing
// files, so with readHeaders it looks in the images.
func filesOf(disk virt.Disk, readHeaders bool) []string {
	paths := []string{disk.Path}
	for _, backing := range disk.Backing {
		paths = append(paths, backing.Path)
	}
	if readHeaders && disk.Path != "" && len(disk.Backing) == 0 && disk.Format == string(storage.QCOW2) {
		chain, _ := storage.InspectChain(storage.Layer{Path: disk.Path, Format: storage.QCOW2}) // A broken chain uses nothing more.
		for _, info := range chain {
			paths = append(paths, info.Path)
		}
	}
	return paths
}
