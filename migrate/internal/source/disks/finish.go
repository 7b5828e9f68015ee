package disks

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

// CheckUnchanged is for the files that no QEMU has open. Nothing tracks them, so each had only one pass.
func (d *Sender) CheckUnchanged() error {
	for _, l := range d.layers {
		if !l.isClosed || l.plan.Action != protocol.CopyFile {
			continue
		}
		if !l.isUnchanged() || l.isWritableFile() && storage.InUse(l.Path) {
			return l.explain(errors.New("it has been used meanwhile; move the guest again"))
		}
	}
	return nil
}

// HasManagedSave reports whether a managed save is among the files.
func (d *Sender) HasManagedSave() bool {
	return slices.ContainsFunc(d.layers, func(l *layer) bool { return l.disk.IsManagedSave() })
}

// CheckMirrored guards against a libvirt that chooses other disks than we expect.
func (d *Sender) CheckMirrored() error {
	for _, l := range d.layers {
		if l.plan.Action == protocol.Mirror && l.connected.Load() == nil {
			return fmt.Errorf("disk %s (%s) would be left behind: libvirt never copied it", l.disk.Target, l.Path)
		}
	}
	return nil
}

// FileSizes returns the final size of each file that may have grown since the plan.
func (d *Sender) FileSizes() map[reduce.Space]int64 {
	sizes := map[reduce.Space]int64{}
	for _, l := range d.layers {
		if l.isWritableFile() {
			sizes[l.space] = l.image.Size()
		}
		if l.plan.Action != protocol.Mirror || l.Format != storage.Raw {
			continue
		}
		if stat, err := os.Stat(l.Path); err == nil {
			sizes[l.space] = stat.Size()
		}
	}
	return sizes
}

// LeftBehind lists the writable disks of which the destination gets its own copy.
func (d *Sender) LeftBehind() (paths []string) {
	for _, l := range d.layers {
		if l.plan.Action == protocol.Mirror && l.Path != "" || l.isWritableFile() || l.plan.IsFromReplica {
			paths = append(paths, l.Path)
		}
	}
	return paths
}
