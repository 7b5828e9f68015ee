package disks

import (
	"fmt"
	"iter"
	"sync/atomic"
	"time"

	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

// A layer is one file of one of the guest's disks.
type layer struct {
	storage.Info
	space reduce.Space
	disk  *protocol.DiskOffer
	depth int
	plan  protocol.LayerPlan
	// isClosed means that no QEMU has it open: the guest is shut off, or only its stored definition has the disk.
	isClosed bool

	// Of a file that is sent byte for byte:
	image   *storage.Image
	tracked *storage.TrackedDisk // nil if it never changes
	// isUnchanged is nil for a tracked file.
	isUnchanged func() bool
	base        storage.ContentID // the base that firstPass leaves out, or ""
	firstPass   iter.Seq[storage.Extent]

	// Of a mirror:
	grid storage.Grid
	// connected is when QEMU opened the export, or nil.
	connected  atomic.Pointer[time.Time]
	hasWritten atomic.Bool
	// backing is nil unless the data of its backing files must be sent ahead of the mirror.
	backing *storage.Image
}

// hasMirror reports whether libvirt will start a mirror of it, even one that we drop.
func (l *layer) hasMirror() bool { return l.depth == 0 && l.disk.Method == protocol.Mirrored }

func (l *layer) explain(err error) error {
	return fmt.Errorf("disk %s (%s): %w", l.disk.Target, l.Path, err)
}

// isWritableFile reports whether the guest writes to it, and it is sent byte for byte.
func (l *layer) isWritableFile() bool {
	return l.plan.Action == protocol.CopyFile && l.depth == 0 && l.disk.Writable
}

// open gets a layer ready for its action.
func (l *layer) open(tracker *storage.Tracker) (err error) {
	switch {
	case l.plan.Action == protocol.Share:
		if served, err := tracker.Open(l.Path); err == nil {
			defer served.Close()
			return served.ForgetBase() // The other host will write to it.
		}
	case l.plan.Action == protocol.Mirror:
		if image, err := storage.OpenImage(l.Layer); err == nil {
			defer image.Close()
			l.grid = storage.ReadGrid(image)
		}
		if l.plan.Backfill {
			l.backing, err = storage.OpenImage(l.disk.Layers[1].Layer)
		}
	case l.isWritableFile() && !l.isClosed:
		l.tracked, err = tracker.Open(l.Path)
		if err != nil {
			return err
		}
		l.image = l.tracked.Image
		l.base, l.firstPass, err = l.tracked.StartChanges()
	case l.plan.Action == protocol.CopyFile:
		l.isUnchanged = storage.Watch(l.Path)
		l.image, err = storage.OpenImage(storage.Layer{Path: l.Path, Format: storage.Raw})
		if err != nil {
			return err
		}
		l.firstPass = l.image.Data()
	}
	return err
}

func (l *layer) close() {
	if l.tracked != nil {
		l.tracked.Close()
	} else if l.image != nil {
		l.image.Close()
	}
	if l.backing != nil {
		l.backing.Close()
	}
}

// longHole is the least that is worth asking the file system about. So the small changes that are sent
// while the guest is paused never wait for ZFS to sync.
const longHole = 8 << 20

// pieces cuts an extent of the file into long holes, for which it yields true, and chunks to read.
func (l *layer) pieces(extent storage.Extent) iter.Seq2[storage.Extent, bool] {
	return func(yield func(storage.Extent, bool) bool) {
		for at := extent.Offset; at < extent.End(); at += longHole {
			piece := storage.Extent{Offset: at, Length: min(longHole, extent.End()-at)}
			if piece.Length == longHole && l.image.IsHole(piece) {
				if !yield(piece, true) {
					return
				}
				continue
			}
			for chunk := range piece.Chunks() {
				if !yield(chunk, false) {
					return
				}
			}
		}
	}
}
