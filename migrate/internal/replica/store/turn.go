package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/internal/fault"
	"handoff/internal/owned"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// After a move to its replica's host, a guest gets a replica at the host that it has left. The disks that it left there
// become the bases, by a change of name, and are the first point.

// awaitDeparture returns once this host is done with the guest's move, and so with its disks.
func (s *Service) awaitDeparture(ctx context.Context, uuid string) error {
	const pause, limit = 20 * time.Millisecond, 10 * time.Second
	for end := time.Now().Add(limit); ctx.Err() == nil && time.Now().Before(end); time.Sleep(pause) {
		guest, err := s.host.Guests().Load(uuid)
		if err != nil || guest.Move == nil && len(guest.Overlays) == 0 && len(guest.Handoffs) == 0 {
			return err
		}
	}
	return errors.New("it has yet to clear up after the guest's move; see `handoff status` there")
}

// takeLeftDisks is for a replica that has no files yet.
func (s *Service) takeLeftDisks(ctx context.Context, r *record, add *protocol.ReplicaAdd) error {
	guest, err := s.host.Guests().Load(r.UUID)
	if err != nil || guest.Departure == nil || guest.Departure.Handoff != add.After {
		return err
	}
	if settings := s.host.Settings().Config; guest.Departure.Peer.NameIn(settings) != r.Owner.NameIn(settings) {
		return nil
	}
	r.LeftDisks, r.FormerPaths = map[string]storage.Layer{}, map[string]string{}
	for _, disk := range add.Disks {
		if disk.Image == nil || !s.isLeft(ctx, r.UUID, disk.Image.Path) {
			continue
		}
		left := disk.Image.Layer
		added, err := r.linkBase(ctx, disk.Target, left)
		if err != nil {
			r.LeftDisks[disk.Target] = left
			continue
		}
		added.DiskState = protocol.DiskState{Since: protocol.BitmapPrefix + add.After, CompareFrom: added.Size}
		r.Unfinished.Layers = append(r.Unfinished.Layers, added)
		r.FormerPaths[disk.Target] = left.Path
	}
	if len(r.Unfinished.Layers) > 0 {
		r.closeUnfinished(guest.Departure.Time, nil)
	}
	save := func() error { return s.records.save(r) }
	if err := errors.Join(owned.SyncDir(r.Directory), save()); err != nil {
		return err
	}
	fault.Reach(fault.Linked)
	return r.removeFormerPaths(save)
}

// beginWithOldCopy has the first round send only what differs from the disks of a guest that has been promoted elsewhere.
// Those stay as they are.
func (s *Service) beginWithOldCopy(ctx context.Context, r *record, add *protocol.ReplicaAdd, old map[string]storage.Layer) {
	guest, _ := s.host.Guests().Load(r.UUID) // The caller has just read it.
	if !guest.IsFenced() || guest.Departure != nil {
		return
	}
	r.LeftDisks = map[string]storage.Layer{}
	for _, disk := range add.Disks {
		if r.Bases[disk.Target] != nil || r.Seeds[disk.Target] != "" {
			continue
		}
		if image, isKnown := old[disk.Target]; isKnown {
			r.LeftDisks[disk.Target] = image
		} else if disk.Image != nil && s.checkSeed(ctx, r.UUID, disk.Image.Path) == nil {
			// A transient guest has left no definition that would name its disks.
			info, _ := inspectSeed(disk.Image.Path)
			r.LeftDisks[disk.Target] = info.Layer
		}
	}
}

func (s *Service) isLeft(ctx context.Context, uuid, path string) bool {
	return s.host.LeftDisks().LeftBy(uuid, path) && s.checkUnused(ctx, uuid, path) == nil
}

// linkBase makes an image the base of a disk, and returns the empty layer that it has put over it.
func (r *record) linkBase(ctx context.Context, target string, image storage.Layer) (added layer, err error) {
	chain, err := storage.InspectChain(image)
	if err != nil {
		return added, err
	}
	if len(chain) > 2 || chain[0].Size != protocol.WholeSectors(chain[0].Size) {
		return added, fmt.Errorf("%s has several backing files, or ends within a sector", image.Path)
	}
	linked := newBase(target, chain[0].Format)
	if len(chain) > 1 {
		linked.Template = r.linkTemplate(ctx, target, chain[1].Layer)
		if linked.Template == nil {
			return added, fmt.Errorf("the backing file of %s cannot be linked", image.Path)
		}
	}
	err = r.link(image.Path, linked.Path)
	if err == nil {
		err = r.nameTemplateInFull(linked)
	}
	if err == nil {
		err = r.createOverlay(r.Unfinished.layerName(target), linked.Layer, chain[0].Size, "")
	}
	if err != nil {
		return added, errors.Join(err, r.remove(linked.Path), r.remove(templateName(target)))
	}
	r.setBase(target, linked)
	return layer{Target: target, Size: chain[0].Size}, nil
}

// nameTemplateInFull is for a header whose name for it is relative to the image's former directory.
func (r *record) nameTemplateInFull(b *base) error {
	if b.Template == nil {
		return nil
	}
	info, err := storage.Inspect(r.inDirectory(b.Layer))
	if err != nil || info.Backing != nil && *info.Backing == b.Template.Layer {
		return err
	}
	return storage.Rebase(info.Layer, b.Template.Layer)
}

// removeFormerPaths comes before anything is written to the bases, so that no guest can start on one.
func (r *record) removeFormerPaths(save func() error) error {
	if len(r.FormerPaths) == 0 {
		return nil
	}
	for target, path := range r.FormerPaths {
		resolved, resolveErr := storage.Confine(path, []string{"/"})
		base, baseErr := owned.Identify(r.path(r.Bases[target].Path))
		if resolveErr != nil || baseErr != nil || !base.IsAt(resolved) {
			continue
		}
		if storage.InUse(resolved) {
			return fmt.Errorf("a QEMU has %s open, which is the replica's now", path)
		}
		if err := base.Remove(resolved); err != nil {
			return err
		}
	}
	r.FormerPaths = nil
	return save()
}
