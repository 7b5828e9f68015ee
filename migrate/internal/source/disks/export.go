package disks

import (
	"time"

	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source/phase"
	"handoff/migrate/nbd"
	"handoff/storage"
)

// An export is one disk as QEMU's mirror sees the destination's. It drops the mirror of a
// shared disk, which would copy that onto itself.
type export struct {
	layer *layer
	disks *Sender
}

// OpenExport returns the disk that QEMU asks for by name, or nil.
func (d *Sender) OpenExport(name string) nbd.Export {
	for _, l := range d.layers {
		if l.hasMirror() && l.disk.Export == name {
			l.connected.Store(new(time.Now()))
			return export{l, d}
		}
	}
	return nil
}

func (e export) Size() int64 { return protocol.WholeSectors(e.layer.Size) }

func (e export) Write(offset int64, data []byte) error {
	e.layer.hasWritten.Store(true)
	if e.layer.plan.Action != protocol.Mirror {
		return nil
	}
	// If the overflow file has no room, the write waits like any other.
	if e.disks.areMirrorsStarting() && e.disks.writeToOverflow(e.layer, offset, data) == nil {
		return nil
	}
	// A queued handoff takes no data, so that many of them cannot fill the daemon's memory.
	if err := e.disks.Phases.Await(e.disks.ctx, phase.SendingDisks); err != nil {
		return err
	}
	return e.disks.mirrors.write(e.layer, offset, data)
}

func (e export) Zero(offset, length int64) error {
	e.layer.hasWritten.Store(true)
	if e.layer.plan.Action != protocol.Mirror {
		return nil
	}
	return e.disks.mirrors.add(&change{layer: e.layer, Extent: storage.Extent{Offset: offset, Length: length}})
}
