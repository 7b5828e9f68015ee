package plan

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// describeMissing takes the start of an offer, for a disk whose image is gone.
func describeMissing(offer protocol.DiskOffer, disk domxml.Disk) (protocol.DiskOffer, error) {
	switch {
	case disk.IsClosed && disk.IsOptional:
		offer.IsMissing = true
		image := storage.Layer{Path: disk.Path, Format: storage.Format(disk.Format)}
		offer.Layers = []protocol.LayerOffer{{Info: storage.Info{Layer: image}}}
		return offer, nil
	case !disk.ReadOnly:
		return offer, fmt.Errorf("disk %s: %s does not exist", disk.Target, disk.Path)
	case disk.IsClosed:
		return offer, fmt.Errorf("disk %s: %s has been deleted, but is still attached; "+
			"eject it with `virsh change-media DOMAIN %[1]s --eject --config`", disk.Target, disk.Path)
	}
	return offer, fmt.Errorf("disk %s: %s has been deleted, but is still attached; "+
		"eject it with `virsh change-media DOMAIN %[1]s --eject --live`", disk.Target, disk.Path)
}

// decideMissing lets the guest start without the disk, as it would have at the source.
func decideMissing(d disk) error {
	top := d.chain[0]
	if top.IsWritable() && !isGone(top.Offer.Path) {
		return top.explain(errors.New("is missing at the source, " +
			"and the guest would start with the file that is at the destination; " +
			"take the disk out of its definition"))
	}
	d.setAction(protocol.Skip)
	return nil
}

func checkMissing(plan protocol.LayerPlan) error {
	if plan.Action != protocol.Skip {
		return errors.New("it is gone, and the destination's release of Handoff does not leave out an optional disk; " +
			"upgrade Handoff there, or take the disk out of the guest's definition")
	}
	return nil
}

func isGone(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}
