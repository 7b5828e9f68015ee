package migrate

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"handoff/internal/sharing"
	"handoff/internal/virt"
	"handoff/storage"
)

// planTarget makes sure that what is in a writable disk's place may be replaced.
func (in *incoming) planTarget(layer *incomingLayer, absent bool, others []*virt.Definition) error {
	if layer.Way = wayFile; layer.disk.Carriage == mirrored {
		layer.Way = wayMirror
	}
	if layer.Way == wayMirror && layer.offer.Snapshots > 0 {
		return errors.New("has internal snapshots, which a storage copy would lose. " +
			"To keep them, run `handoff track`, restart the guest and migrate with --unsafe in place of the copy")
	}
	user, ownDisk := in.findUser(layer.Path, !absent, others)
	if user != "" || !absent && storage.InUse(layer.Path) {
		return fmt.Errorf("is in use by %s; give the disk another path with --xml", cmp.Or(user, "a running QEMU"))
	}
	if absent {
		return in.checkTarget(layer)
	}
	isDevice := storage.IsDevice(layer.Path)
	empty, err := in.isEmpty(layer)
	switch {
	case err != nil:
		return fmt.Errorf("cannot be read: %w", err)
	case isDevice && !empty:
		return planOccupied(layer)
	// An empty device may do, since nothing is written to it until the guest's data shows it to be another.
	case !isDevice && layer.Verdict.Relation == sharing.Unknown:
		return errors.New(mayBeLiveDisk)
	case empty:
		layer.offer.Owner, err = storage.OwnerOf(layer.Path)
	case in.host.leftDisks.LeftBy(in.definition.UUID, layer.Path):
	case ownDisk:
		layer.keepOld = true
	default:
		return errors.New("is in the way: it holds data, and is not known as an older copy of this disk. Give the disk another path with --xml, or find out at the destination whose file that is")
	}
	return errors.Join(err, in.checkTarget(layer))
}

func planOccupied(layer *incomingLayer) error {
	if layer.offer.Evidence == nil {
		return errors.New("holds data, and " + mayBeLiveDisk)
	}
	layer.Way, layer.Path = wayOccupied, layer.offer.Path
	layer.Host, _ = os.Hostname() // Without it the source gives no command.
	return nil
}

func (in *incoming) checkTarget(layer *incomingLayer) error {
	offer := layer.offer
	isDevice := storage.IsDevice(layer.Path)
	switch {
	case offer.Format != storage.QCOW2 && (offer.Format != storage.Raw || offer.Backing != nil):
		return fmt.Errorf("cannot be made as %s with the source's backing chain", offer.Format)
	case !isDevice && strings.HasPrefix(layer.Path, "/dev/"):
		return errors.New("does not exist; Handoff cannot create a block device")
	case isDevice && (layer.Way != wayMirror || offer.Format != storage.Raw):
		return errors.New("is a block device, which can only be filled as raw, by --copy-storage-all")
	}
	return nil
}

// findUser names another domain that uses a path, and reports whether the incoming
// domain's own definition here does.
func (in *incoming) findUser(path string, exists bool, definitions []*virt.Definition) (user string, own bool) {
	for _, definition := range definitions {
		for _, disk := range definition.Disks {
			used := []string{disk.Path}
			for _, backing := range disk.Backing {
				used = append(used, backing.Path)
			}
			if exists && disk.Path != "" && len(disk.Backing) == 0 && disk.Format == string(storage.QCOW2) {
				chain, _ := storage.InspectChain(storage.Layer{Path: disk.Path, Format: storage.QCOW2}) // a stopped domain's XML leaves it out
				for _, info := range chain {
					used = append(used, info.Path)
				}
			}
			switch at := slices.IndexFunc(used, func(p string) bool { return p != "" && storage.SameFile(p, path) }); {
			case at == 0 && definition.UUID == in.definition.UUID:
				own = true
			case at >= 0:
				user = fmt.Sprintf("domain %q", definition.Name)
			}
		}
	}
	return user, own
}

func (in *incoming) spaceNeeded() (byFileSystem map[uint64]int64, err error) {
	byFileSystem = map[uint64]int64{}
	for _, layer := range in.layers {
		if layer.isWritten() && !storage.IsDevice(layer.Path) {
			_, fileSystem, err := storage.FreeSpace(layer.Path)
			if err != nil {
				return nil, err
			}
			byFileSystem[fileSystem] += layer.offer.Allocated
		}
	}
	return byFileSystem, nil
}

func (in *incoming) checkSpace() error {
	needs, err := in.spaceNeeded()
	for _, layer := range in.layers {
		if err != nil || !layer.isWritten() {
			continue
		}
		if free, fileSystem, _ := storage.FreeSpace(layer.Path); needs[fileSystem] > free {
			return fmt.Errorf("not enough space for disk %s (%s): the guest's disks need %s there, and %s is free",
				layer.disk.Target, layer.Path, humanize.IBytes(uint64(needs[fileSystem])), humanize.IBytes(uint64(free)))
		}
	}
	return err
}
