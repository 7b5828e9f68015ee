// Package disks makes and fills an incoming guest's disks, as the plan says.
//
// files.go has those that come byte for byte, and mirrors.go those that QEMU copies. device.go and network.go guard
// the target of a mirror that may be the very disk which the guest is using.
package disks

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"

	"handoff/internal/luks"
	"handoff/internal/sharing"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/destination/incoming"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/nbd"
	"handoff/reduce"
	"handoff/storage"
)

// ErrBarrierOutOfTurn means that the source has not kept to the order of package protocol's barriers.
var ErrBarrierOutOfTurn = errors.New("the source's barriers are out of turn")

// A Receiver has the disks of one handoff.
type Receiver struct {
	tracker     *storage.Tracker
	history     sharing.Separations
	checkHeader func(*plan.Layer) error
	layers      []*layer
	// copyingBases counts the files that are being copied from their bases.
	copyingBases sync.WaitGroup
}

// A layer is one planned file of one of the guest's disks, and what fills it.
type layer struct {
	*plan.Layer
	// draftName is that of its new image until that is put in place, or "" for a random one.
	draftName   string
	replacement storage.Replacement

	// Of a file:
	file    *storage.FileWriter
	damaged []storage.Extent // in the base that it was copied from
	// isActive means that our QEMU has its locks on it.
	isActive bool

	// Of a mirror, whose writes pass from the first of these to the last:
	writer mirrorWriter
	// These guard a target that needs it.
	device  *deviceWriter
	network *networkWriter
	export  *nbd.Client
	backing *storage.Image
}

// NewReceiver returns a receiver that has no disks yet.
func NewReceiver(tracker *storage.Tracker, planner *plan.Planner) *Receiver {
	return &Receiver{tracker: tracker, history: planner.History, checkHeader: planner.CheckHeader}
}

// SetPlan replaces the layers. It comes before anything is made for them.
func (d *Receiver) SetPlan(planned []*plan.Layer) {
	d.layers = nil
	for _, l := range planned {
		d.layers = append(d.layers, &layer{Layer: l})
	}
}

func (l *layer) explain(err error) error {
	if err == nil {
		return nil
	}
	if l.export != nil {
		err = incoming.MarkIfBroken(err)
	}
	return fmt.Errorf("write disk %s (%s): %w", l.Disk.Target, l.Name(), err)
}

// Layers returns the layers of all disks, in the plan's order.
func (d *Receiver) Layers() (layers []*plan.Layer) {
	for _, l := range d.layers {
		layers = append(layers, l.Layer)
	}
	return layers
}

// Mirrors returns the layers that QEMU copies.
func (d *Receiver) Mirrors() (layers []*plan.Layer) {
	for _, l := range d.with(protocol.Mirror) {
		layers = append(layers, l.Layer)
	}
	return layers
}

// Paths returns the path of each layer on this host.
func (d *Receiver) Paths() (paths []string) {
	for _, l := range d.layers {
		paths = append(paths, l.Path)
	}
	return paths
}

// with returns the layers that have an action.
func (d *Receiver) with(action protocol.Action) (layers []*layer) {
	for _, l := range d.layers {
		if l.Action == action {
			layers = append(layers, l)
		}
	}
	return layers
}

// Edits returns the changes that the plan makes to the domain's XML.
func (d *Receiver) Edits() (edits []domxml.DiskEdit) {
	for _, l := range d.layers {
		if l.Edit != nil {
			edits = append(edits, *l.Edit)
		}
	}
	return edits
}

// FilledInPlace lists the files and devices that QEMU fills, and that no replacement stands for.
func (d *Receiver) FilledInPlace() (paths []string) {
	for _, l := range d.with(protocol.Mirror) {
		if !l.IsDrafted() && !l.IsNetwork() {
			paths = append(paths, l.Path)
		}
	}
	return paths
}

// TakeLUKSHeaders gives each encrypted layer the header that the plan named.
func (d *Receiver) TakeLUKSHeaders(headers map[reduce.Space]protocol.Packed) error {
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

// WithWriter calls write with the writer of a disk's space. A read-only file takes nothing once the files have arrived.
func (d *Receiver) WithWriter(space reduce.Space, filesArrived bool, write func(storage.Writer) error) error {
	if index := int(space - protocol.LayerSpace(0)); index < len(d.layers) {
		switch l := d.layers[index]; {
		case l.file != nil && (l.IsWritable() || !filesArrived):
			return l.explain(write(l.file))
		case l.writer != nil:
			return l.explain(write(l.writer))
		}
	}
	return fmt.Errorf("data came for space %d, which takes none", space)
}

// FinishWritable gives each writable disk its last size, and makes the files durable.
func (d *Receiver) FinishWritable(sizes map[reduce.Space]int64) error {
	d.AwaitBases()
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

// Close is for when nobody writes any more.
func (d *Receiver) Close() {
	d.AwaitBases()
	for _, l := range d.layers {
		if l.file != nil {
			l.file.Close()
		}
		if l.backing != nil {
			l.backing.Close()
		}
	}
}
