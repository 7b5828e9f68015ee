package disks

import (
	"fmt"

	"handoff/internal/ownership"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

func (l *layer) draftOverlay() (storage.Replacement, error) {
	if !isMissing(l.OverlayPath) {
		return storage.Replacement{}, fmt.Errorf("%s is in the way", l.OverlayPath)
	}
	overlay := storage.Info{
		Layer: storage.Layer{Path: l.OverlayPath, Format: storage.QCOW2}, Size: l.Replica.Size,
		Backing: &storage.Layer{Path: l.Replica.Layers[0], Format: storage.QCOW2},
	}
	return storage.DraftWith(overlay, storage.DraftOptions{Name: l.draftName + domxml.OverlaySuffix, Owner: l.Offer.Owner})
}

// Stacks returns what the domain's XML must name over each disk that comes from the replica.
func (d *Receiver) Stacks() (stacks []domxml.Stack) {
	for _, l := range d.layers {
		if l.IsFromReplica {
			layers := append([]string{l.Offer.Path + domxml.OverlaySuffix}, l.Replica.Layers...)
			stacks = append(stacks, domxml.Stack{Image: l.Edit.Former, Layers: layers})
		}
	}
	return stacks
}

// Overlays returns those of the same disks, for the guest's record. Each has this bitmap.
func (d *Receiver) Overlays(bitmap string) (overlays []ownership.Overlay) {
	for _, l := range d.layers {
		if l.IsFromReplica {
			overlays = append(overlays, ownership.Overlay{
				Image: l.Offer.Path, Format: string(l.Offer.Format), Base: l.Replica.Base.Path, Bitmap: bitmap,
			})
		}
	}
	return overlays
}

// PartialFiles lists the new images that would be of use to another move, if this one failed.
func (d *Receiver) PartialFiles() (files []journal.PartialFile) {
	for _, l := range d.layers {
		// What a mirror brings of an encrypted disk is stored as other bytes.
		isEncryptedHere := l.Action == protocol.Mirror && l.Offer.LUKS != ""
		if !l.IsDrafted() || l.Target != plan.NewImage || l.Disk.IsState || isEncryptedHere {
			continue
		}
		file := journal.PartialFile{Layer: storage.Layer{Path: l.Path, Format: l.Offer.Format}}
		isImage := l.Action == protocol.Mirror || l.Offer.Format == storage.Raw
		if isImage && l.IsWritable() && l.Offer.Unsupported == "" {
			file.Target = l.Disk.Target
		}
		files = append(files, file)
	}
	return files
}
