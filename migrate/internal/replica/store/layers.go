package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"handoff/internal/owned"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// openLayers gives the unfinished point a layer for each of these disks, and for no other.
func (r *record) openLayers(ctx context.Context, disks []protocol.ReplicaDisk, save func() error) error {
	if err := r.dropUnfinishedExcept(disks, save); err != nil {
		return err
	}
	for _, disk := range disks {
		var err error
		switch existing := r.Unfinished.layer(disk.Target); {
		case existing == nil:
			err = r.createLayer(ctx, disk)
		case existing.Size != disk.Size:
			// A crash in between leaves a layer of no known size, which is resized again.
			*existing = layer{Target: disk.Target}
			err = save()
			if err == nil {
				err = r.resizeUnfinished(ctx, disk)
			}
			if err == nil {
				existing.Size = disk.Size
			}
		}
		if err != nil {
			return fmt.Errorf("disk %s: %w", disk.Target, err)
		}
	}
	return errors.Join(owned.SyncDir(r.Directory), save())
}

func (r *record) resizeUnfinished(ctx context.Context, disk protocol.ReplicaDisk) error {
	key := r.keyOf(disk.Target)
	if r.newestWith(disk.Target) == nil {
		if err := key.Resize(ctx, r.inDirectory(r.Bases[disk.Target].Layer), disk.Size); err != nil {
			return err
		}
	}
	return key.Resize(ctx, r.inDirectory(r.Unfinished.image(disk.Target)), disk.Size)
}

// imageToWrite returns a disk's base until the disk has a point, so that the first copy need not be merged.
func (r *record) imageToWrite(target string) storage.Layer {
	if r.newestWith(target) == nil {
		return r.Bases[target].Layer
	}
	return r.Unfinished.image(target)
}

// unfinishedExtents returns where rounds have written to a disk's unfinished layer.
func (r *record) unfinishedExtents(target string) ([]storage.Extent, error) {
	return r.keyOf(target).OwnExtents(r.inDirectory(r.Unfinished.image(target)))
}

func (r *record) dropUnfinishedExcept(disks []protocol.ReplicaDisk, save func() error) error {
	for _, l := range slices.Clone(r.Unfinished.Layers) {
		if slices.ContainsFunc(disks, func(disk protocol.ReplicaDisk) bool { return disk.Target == l.Target }) {
			continue
		}
		r.Unfinished.Layers = slices.DeleteFunc(r.Unfinished.Layers, func(other layer) bool { return other == l })
		if err := save(); err != nil {
			return err
		}
		if err := r.remove(r.Unfinished.layerName(l.Target)); err != nil {
			return err
		}
	}
	return r.removeUnusedBases(save)
}

func (r *record) remove(name string) error { return owned.Private(r.Directory).Remove(name) }

func (r *record) createLayer(ctx context.Context, disk protocol.ReplicaDisk) error {
	created := layer{Target: disk.Target, Size: disk.Size}
	var backing storage.Layer
	if below := r.newestWith(disk.Target); below != nil {
		backing = below.image(disk.Target)
		if older := below.layer(disk.Target); older.Size == disk.Size {
			created.DiskState = older.DiskState
		}
	} else {
		if err := r.createBase(ctx, disk); err != nil {
			return err
		}
		backing = r.Bases[disk.Target].Layer
	}
	name := r.Unfinished.layerName(disk.Target)
	if err := r.createOverlay(name, backing, disk.Size, r.keyOf(disk.Target)); err != nil {
		return err
	}
	r.Unfinished.Layers = append(r.Unfinished.Layers, created)
	return nil
}

// createOverlay names the backing file without its directory, so that the directory can be copied anywhere.
func (r *record) createOverlay(name string, backing storage.Layer, size int64, key storage.Key) error {
	return r.createImage(storage.Info{
		Layer: storage.Layer{Path: name, Format: storage.QCOW2}, Size: size, Backing: &backing,
	}, key)
}

// createImage takes a name in the replica's directory for the info's path.
func (r *record) createImage(info storage.Info, key storage.Key) error {
	name := info.Path
	// A crash may have left a file that no record names.
	if err := r.remove(name); err != nil {
		return err
	}
	info.Path = r.path(name)
	return createAt(info, key)
}

// createAt leaves no file if it fails.
func createAt(info storage.Info, key storage.Key) error {
	file, err := os.OpenFile(info.Path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := cmp.Or(key.Create(file, info), file.Sync()); err != nil {
		return errors.Join(err, owned.Private(filepath.Dir(info.Path)).Remove(filepath.Base(info.Path)))
	}
	return nil
}

func modified(path string) int64 {
	stat, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return stat.ModTime().UnixNano()
}

// noticeChanges has each disk compared in full of which another program has written to any layer. That cannot mend
// the older points, but makes the next one right.
func (r *record) noticeChanges() {
	for target, b := range r.Bases {
		now := modified(r.path(b.Path))
		if r.newestWith(target) != nil && now != b.Modified {
			b.Modified = now
			r.suspect(target)
		}
	}
	for i := range r.Points {
		p := &r.Points[i]
		for j := range p.Layers {
			l := &p.Layers[j]
			if now := modified(r.path(p.layerName(l.Target))); now != l.Modified {
				l.Modified = now
				r.forgetState(l.Target)
				for above := range r.Points[i:] {
					r.Points[i+above].IsSuspect = true
				}
			}
		}
	}
}

// suspect is for a disk whose base, or template, has changed.
func (r *record) suspect(target string) {
	r.forgetState(target)
	for i := range r.Points {
		if r.Points[i].layer(target) != nil {
			r.Points[i].IsSuspect = true
		}
	}
}

func (r *record) forgetState(target string) {
	if newest := r.newestWith(target); newest != nil {
		newest.layer(target).DiskState = protocol.DiskState{}
	}
	if unfinished := r.Unfinished.layer(target); unfinished != nil {
		unfinished.DiskState = protocol.DiskState{}
	}
}
