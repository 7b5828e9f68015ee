package destination

import (
	"crypto/sha256"
	"fmt"
	"os"
	"sync"

	"handoff/internal/luks"
	"handoff/internal/sharing"
	"handoff/internal/virt"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/nbd"
	"handoff/reduce"
	"handoff/storage"
)

// A diskReceiver makes and fills a guest's disks. files.go has those that come byte for byte,
// and mirrors.go those that QEMU copies.
type diskReceiver struct {
	tracker     *storage.Tracker
	history     sharing.History
	checkHeader func(*plan.Layer) error
	layers      []*layer
	// seeding are the files that are being copied from their bases.
	seeding sync.WaitGroup
}

// A layer is one planned file of one of the guest's disks, and what fills it.
type layer struct {
	*plan.Layer
	// draftName is that of its new image until that is put in place, or "" for a random one.
	draftName   string
	replacement storage.Replacement

	// Of a file:
	file    *storage.FileWriter
	damaged []storage.Extent // in its seed
	// isActive means that our QEMU has its locks on it.
	isActive bool

	// Of a mirror, whose writes pass from the first of these to the last:
	filler filler
	// These guard a target that needs it.
	device  *deviceWriter
	network *networkWriter
	export  *nbd.Client
	backing *storage.Image
}

func (l *layer) explain(err error) error {
	if err == nil {
		return nil
	}
	if l.export != nil {
		err = blameIfBroken(err)
	}
	return fmt.Errorf("write disk %s (%s): %w", l.Disk.Target, l.Name(), err)
}

func (d *diskReceiver) planned() (layers []*plan.Layer) {
	for _, l := range d.layers {
		layers = append(layers, l.Layer)
	}
	return layers
}

func (d *diskReceiver) paths() (paths []string) {
	for _, l := range d.layers {
		paths = append(paths, l.Path)
	}
	return paths
}

// with returns the layers that have an action.
func (d *diskReceiver) with(action protocol.Action) (layers []*layer) {
	for _, l := range d.layers {
		if l.Action == action {
			layers = append(layers, l)
		}
	}
	return layers
}

// edits returns the changes that the plan makes to the domain's XML.
func (d *diskReceiver) edits() (edits []virt.DiskEdit) {
	for _, l := range d.layers {
		if l.Edit != nil {
			edits = append(edits, *l.Edit)
		}
	}
	return edits
}

// filledInPlace lists the files and devices that QEMU fills, and that no replacement stands for.
func (d *diskReceiver) filledInPlace() (paths []string) {
	for _, l := range d.with(protocol.Mirror) {
		if !l.IsDrafted() && !l.IsNetwork() {
			paths = append(paths, l.Path)
		}
	}
	return paths
}

// takeLUKSHeaders gives each encrypted layer the header that the plan named.
func (d *diskReceiver) takeLUKSHeaders(headers map[reduce.Space]protocol.Packed) error {
	for i, l := range d.layers {
		if !l.IsDrafted() || l.Offer.LUKS == "" {
			continue
		}
		header, err := headers[protocol.LayerSpace(i)].Unpack(luks.MaxHeader)
		if err != nil || fmt.Sprintf("%x", sha256.Sum256(header)) != l.Offer.LUKS {
			return fmt.Errorf("the LUKS header of disk %s changed while the handoff was being planned", l.Disk.Target)
		}
		l.Offer.LUKSHeader = string(header)
	}
	return nil
}

// draft makes a valid image for each layer that is to come, as QEMU opens them all when it
// starts. If it fails, it returns those that it has made.
func (d *diskReceiver) draft() (replacements []storage.Replacement, err error) {
	for _, l := range d.layers {
		if !l.Action.Writes() {
			continue
		}
		if !l.Unchanged() {
			return replacements, fmt.Errorf("%s changed while the handoff was being planned", l.Path)
		}
		if !l.IsDrafted() {
			continue
		}
		info := l.Offer.Info
		if l.Offer.IsOpaque {
			info = storage.Info{Layer: storage.Layer{Format: storage.Raw}, Size: l.Offer.FileSize}
		}
		info.Path = l.Path
		l.replacement, err = storage.DraftWith(info, storage.DraftOptions{
			Name: l.draftName, Owner: l.Offer.Owner, Directories: l.Offer.Directories, KeepOld: l.KeepOld,
		})
		if err != nil {
			return replacements, err
		}
		if device := l.replacement.Identities.Device; device != nil {
			device.Paths = append(device.Paths, l.Offer.Path)
		}
		replacements = append(replacements, l.replacement)
	}
	return replacements, nil
}

// openOurImage fails if another file has taken the path of the image that was drafted.
func (d *diskReceiver) openOurImage(l *layer) (*os.File, error) {
	file, err := d.tracker.OpenBeneath(l.Path, os.O_RDWR)
	if err != nil {
		return nil, err
	}
	if err := l.replacement.Identities.New.CheckOpen(file, l.Path); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

// writeTo is for a disk's space. A read-only file takes nothing once the files have arrived.
func (d *diskReceiver) writeTo(space reduce.Space, filesArrived bool, write func(storage.Writer) error) error {
	if index := int(space - protocol.LayerSpace(0)); index < len(d.layers) {
		switch l := d.layers[index]; {
		case l.file != nil && (l.IsWritable() || !filesArrived):
			return l.explain(write(l.file))
		case l.filler != nil:
			return l.explain(write(l.filler))
		}
	}
	return fmt.Errorf("data came for space %d, which takes none", space)
}

// finishWritable gives each writable disk its last size, and makes the files durable.
func (d *diskReceiver) finishWritable(sizes map[reduce.Space]int64) error {
	d.seeding.Wait()
	for i, l := range d.layers {
		size, isKnown := sizes[protocol.LayerSpace(i)]
		var err error
		switch {
		case l.Action == protocol.Mirror:
			err = l.explain(d.trimPadding(l, size))
		case l.Action != protocol.CopyFile || !l.IsWritable():
		case !isKnown || size > storage.MaxDiskSize || len(l.damaged) > 0:
			err = fmt.Errorf("disk %s is not complete", l.Disk.Target)
		default:
			err = d.finishFile(l, size)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// close is for when nobody writes any more.
func (d *diskReceiver) close() {
	d.seeding.Wait()
	for _, l := range d.layers {
		if l.file != nil {
			l.file.Close()
		}
		if l.backing != nil {
			l.backing.Close()
		}
	}
}
