package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"handoff/internal/owned"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/sums"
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
				err = storage.Resize(ctx, r.path(r.Unfinished.layerName(disk.Target)), disk.Size)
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
	return nil
}

func (r *record) remove(name string) error { return owned.Private(r.Directory).Remove(name) }

func (r *record) createLayer(ctx context.Context, disk protocol.ReplicaDisk) error {
	name := r.Unfinished.layerName(disk.Target)
	created := layer{Target: disk.Target, Size: disk.Size}
	info := storage.Info{Layer: storage.Layer{Path: r.path(name), Format: storage.QCOW2}, Size: disk.Size}
	below := r.newestWith(disk.Target)
	if below != nil {
		// The name is relative, so that the directory can be copied anywhere.
		info.Backing = &storage.Layer{Path: below.layerName(disk.Target), Format: storage.QCOW2}
		if older := below.layer(disk.Target); older.Size == disk.Size {
			created.DiskState = older.DiskState
		}
	}
	// A crash may have left a file that no record names.
	if err := r.remove(name); err != nil {
		return err
	}
	file, err := os.OpenFile(info.Path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	err = storage.CreateImage(file, info)
	if seed := r.Seeds[disk.Target]; err == nil && below == nil && seed != "" {
		err = copySeed(ctx, seed, r.Directory, name, disk.Size)
	}
	if err = cmp.Or(err, file.Sync()); err != nil {
		return errors.Join(err, r.remove(name))
	}
	delete(r.Seeds, disk.Target)
	r.Unfinished.Layers = append(r.Unfinished.Layers, created)
	return nil
}

// copySeed leaves the seed as it is. Whatever it holds is only compared with the guest's disk.
func copySeed(ctx context.Context, path, dir, name string, size int64) error {
	info, err := inspectSeed(path)
	if err != nil {
		return err
	}
	seed, err := storage.OpenImage(info.Layer)
	if err != nil {
		return err
	}
	defer seed.Close()
	served, err := serve(ctx, dir, name)
	if err != nil {
		return err
	}
	defer served.close()
	room := roomGuard{dir: dir}
	err = seed.Scan(seed.Data(), func(offset int64, data []byte) error {
		data = data[:max(0, min(int64(len(data)), size-offset))]
		if err := room.take(int64(len(data))); err != nil || sums.IsZero(data) {
			return err
		}
		return served.writer.Write(offset, data)
	})
	if err != nil {
		return fmt.Errorf("copy the seed %s: %w", path, err)
	}
	return served.writer.Flush()
}

// inspectSeed refuses an image that would lead to another file, which nobody has checked.
func inspectSeed(path string) (storage.Info, error) {
	info, err := storage.Inspect(storage.Layer{Path: path})
	if err == nil && info.Backing != nil {
		err = errors.New("it has a backing file; make it one file with `qemu-img convert`")
	}
	if err != nil {
		return info, fmt.Errorf("the seed %s: %w", path, err)
	}
	return info, nil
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

func (r *record) forgetState(target string) {
	r.newestWith(target).layer(target).DiskState = protocol.DiskState{}
	if unfinished := r.Unfinished.layer(target); unfinished != nil {
		unfinished.DiskState = protocol.DiskState{}
	}
}
