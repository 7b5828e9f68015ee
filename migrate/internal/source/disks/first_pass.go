package disks

import (
	"cmp"
	"iter"

	"handoff/migrate/internal/progress"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// FirstPass describes what the disks send before their changes.
func (d *Sender) FirstPass(fullCopy bool) (pass progress.FirstPass) {
	for i, l := range d.layers {
		isWhole := fullCopy || d.layers[i-l.depth].plan.Backfill
		switch {
		case l.disk.IsInReplica:
		case l.plan.Action == protocol.CopyFile:
			pass.DiskBytes += storage.LengthOf(l.firstPass)
			pass.Disks = append(pass.Disks, progress.Disk{
				Space: l.space, Layer: storage.Layer{Path: l.Path, Format: storage.Raw},
				Extents: func(*storage.Image) iter.Seq[storage.Extent] { return l.firstPass },
			})
		case l.plan.Action == protocol.Mirror:
			pass.DiskBytes += cmp.Or(l.Allocated, l.Size)
			disk := progress.Disk{Space: l.space, Layer: l.Layer, Extents: (*storage.Image).OwnData}
			if isWhole {
				disk.Extents = (*storage.Image).Data
			}
			pass.Disks = append(pass.Disks, disk)
		case l.disk.Method == protocol.Mirrored && isWhole:
			pass.DiskBytes += cmp.Or(l.Allocated, l.Size) // Its data goes in the mirror of the file above it.
		}
	}
	return pass
}
