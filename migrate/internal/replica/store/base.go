package store

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/sums"
	"handoff/migrate/nbd"
	"handoff/storage"
)

// A base is the image beneath a disk's layers. It has the disk's own format, so that a move can make it that disk
// without a copy. It holds the oldest point, whose own layer is empty. Its path is a name in the replica's directory.
type base struct {
	storage.Layer
	// Modified is its file's time when Handoff last wrote to it, once the disk has a point.
	Modified int64 `json:"modified,omitempty"`
	// Template is absent unless it has a backing file.
	Template *template `json:"template,omitempty"`
	// IsEncrypted means that it and all layers above it are LUKS, under the replica's key and not the guest's.
	IsEncrypted bool `json:"encrypted,omitempty"`
	// IsShared means that its file is also the image of a promoted guest, which does not write to it yet.
	IsShared bool `json:"shared,omitempty"`
}

func newBase(target string, format storage.Format) *base {
	return &base{Layer: storage.Layer{Path: fmt.Sprintf("base.%s.%s", target, format), Format: format}}
}

func (r *record) setBase(target string, b *base) {
	if r.Bases == nil {
		r.Bases = map[string]*base{}
	}
	r.Bases[target] = b
}

func (r *record) createBase(ctx context.Context, disk protocol.ReplicaDisk) error {
	if disk.IsEncrypted {
		return r.createEncryptedBase(disk)
	}
	seed, err := r.seedOf(disk.Target)
	if err != nil {
		return err
	}
	info := storage.Info{Layer: storage.Layer{Format: storage.QCOW2}}
	if disk.Image != nil {
		info = *disk.Image
	}
	created := newBase(disk.Target, info.Format)
	info.Layer, info.Size, info.Backing = created.Layer, disk.Size, nil
	// An operator's seed has all of the disk, and its holes must not show a template.
	if disk.Template != nil && info.Format == storage.QCOW2 && r.Seeds[disk.Target] == "" {
		created.Template = r.linkTemplate(ctx, disk.Target, disk.Template.Layer)
	}
	if created.Template != nil {
		info.Backing = &created.Template.Layer
	}
	if err := r.createImage(info, ""); err != nil {
		return err
	}
	if seed != nil {
		if err := r.copySeed(ctx, *seed, created, disk.Size); err != nil {
			return errors.Join(err, r.remove(created.Path))
		}
	}
	delete(r.Seeds, disk.Target)
	delete(r.LeftDisks, disk.Target)
	r.setBase(disk.Target, created)
	return nil
}

// createEncryptedBase uses no seed or template, since those are in plain text or under a key that this host lacks.
func (r *record) createEncryptedBase(disk protocol.ReplicaDisk) error {
	created := newBase(disk.Target, storage.QCOW2)
	created.IsEncrypted = true
	if err := r.createImage(storage.Info{Layer: created.Layer, Size: disk.Size}, r.Key); err != nil {
		return err
	}
	delete(r.LeftDisks, disk.Target)
	r.setBase(disk.Target, created)
	return nil
}

// seedOf returns nil for a disk that begins empty.
func (r *record) seedOf(target string) (*storage.Layer, error) {
	if left, isLeft := r.LeftDisks[target]; isLeft {
		if _, err := storage.InspectChain(left); err == nil {
			return &left, nil
		}
	}
	if r.Seeds[target] == "" {
		return nil, nil
	}
	info, err := inspectSeed(r.Seeds[target])
	return &info.Layer, err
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

// copySeed leaves the seed as it is. Whatever it holds is only compared with the guest's disk.
func (r *record) copySeed(ctx context.Context, from storage.Layer, to *base, size int64) error {
	seed, err := storage.OpenImage(from)
	if err != nil {
		return err
	}
	defer seed.Close()
	var template *storage.Image
	if to.Template != nil {
		if template, err = storage.OpenImage(to.Template.Layer); err != nil {
			return err
		}
		defer template.Close()
	}
	served, err := serve(ctx, r.Directory, to.Layer, "")
	if err != nil {
		return err
	}
	defer served.close()
	thin := storage.NewThin(served.writer, size, template)
	room := roomGuard{dir: r.Directory}
	err = seed.Scan(seed.Data(), func(offset int64, data []byte) error {
		data = data[:max(0, min(int64(len(data)), size-offset))]
		if sums.IsZero(data) {
			return nil
		}
		if err := room.take(int64(len(data))); err != nil {
			return err
		}
		return thin.Write(offset, data[:len(data)/nbd.SectorSize*nbd.SectorSize])
	})
	if err != nil {
		return fmt.Errorf("copy the seed %s: %w", from.Path, err)
	}
	return served.writer.Flush()
}

// removeUnusedBases removes those of the disks that have no layer any more.
func (r *record) removeUnusedBases(save func() error) error {
	for target, b := range r.Bases {
		if r.newestWith(target) != nil || r.Unfinished.layer(target) != nil {
			continue
		}
		if err := errors.Join(r.remove(b.Path), r.remove(templateName(target)), r.remove(hashesName(target))); err != nil {
			return err
		}
		delete(r.Bases, target)
		if err := save(); err != nil {
			return err
		}
	}
	return nil
}

// isOnBase reports whether a point's layer of a disk is the oldest.
func (r *record) isOnBase(i int, target string) bool {
	return !slices.ContainsFunc(r.Points[:i], func(p point) bool { return p.layer(target) != nil })
}
