package plan

import (
	"errors"
	"fmt"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// AddWhatQEMUWouldOpen is for a guest that is shut off. Its XML may leave out backing files, and
// its state files follow its disks.
func AddWhatQEMUWouldOpen(guest *domxml.Definition) error {
	for i := range guest.Disks {
		guest.Disks[i].IsClosed = true
		if err := addBackingFiles(&guest.Disks[i]); err != nil {
			return err
		}
	}
	files, err := guest.StateFiles()
	guest.Disks = append(guest.Disks, files...)
	return err
}

// addBackingFiles stops at an image that cannot be read, since its survey says why. The parents of a vmdk go as
// its parts.
func addBackingFiles(disk *domxml.Disk) error {
	for !disk.ChainEnds && len(disk.Backing) < storage.MaxChain {
		image := disk.Chain()[len(disk.Backing)]
		if image.Path == "" || image.Format == vmdk {
			break
		}
		named, _ := storage.FilesNamedBy(storage.Layer{Path: image.Path, Format: storage.Format(image.Format)})
		if named.Backing == nil {
			break
		}
		if named.Backing.Format == "" {
			return fmt.Errorf("disk %s: %s does not say which format its backing file has; "+
				"add that with `qemu-img rebase -u -F`", disk.Target, image.Path)
		}
		path := namedBy(image.Path, named.Backing.Path)
		disk.Backing = append(disk.Backing, domxml.Source{Path: path, Format: string(named.Backing.Format)})
	}
	return nil
}

// MethodWhenStopped sends a file as a tracked disk is sent, byte for byte.
func MethodWhenStopped(disk domxml.Disk) (protocol.CopyMethod, error) {
	switch {
	case disk.ReadOnly || disk.Shareable || disk.Path == "" || storage.IsDevice(disk.Path):
		return protocol.NotCopied, nil
	case storage.InUse(disk.Path):
		return protocol.NotCopied, errors.New("another guest or a program has it open")
	}
	return protocol.Tracked, nil
}

// AddStateFiles gives a definition at the destination a disk for each state file that is offered.
func AddStateFiles(guest *domxml.Definition, offers []protocol.DiskOffer) error {
	for _, offer := range offers {
		if !offer.IsState {
			continue
		}
		file, canHave := guest.StateFile(offer.Target)
		if !canHave {
			return fmt.Errorf("the guest's definition has no place for its file %q", offer.Target)
		}
		guest.Disks = append(guest.Disks, file)
	}
	return nil
}
