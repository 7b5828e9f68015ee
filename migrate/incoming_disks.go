package migrate

import (
	"context"
	"errors"
	"fmt"
	"os"

	"handoff/internal/owned"
	"handoff/internal/sharing"
	"handoff/migrate/nbd"
	"handoff/reduce"
	"handoff/storage"
)

// maxDamaged keeps the list of a seed's damage well within a message.
const maxDamaged = 10_000

// draftDisks makes a valid image for each layer that is to come, as QEMU opens them
// all when it starts.
func (in *incoming) draftDisks() (replacements []storage.Replacement, err error) {
	for _, layer := range in.layers {
		if !layer.isWritten() {
			continue
		}
		if !layer.unchanged() {
			return replacements, fmt.Errorf("%s changed while the handoff was being planned", layer.Path)
		}
		info := layer.offer.Info
		info.Path = layer.Path
		r, err := storage.Draft(info, layer.offer.Owner, layer.keepOld)
		if err != nil {
			return replacements, err
		}
		if r.Device {
			r.Identities.Device.Paths = append(r.Identities.Device.Paths, layer.offer.Path)
		}
		layer.replacement = r
		replacements = append(replacements, r)
	}
	return replacements, nil
}

// openFiles starts to fill the files. QEMU reads them anew before it uses them.
func (in *incoming) openFiles(seeds map[reduce.Space]storage.ContentID, indexes map[storage.ContentID]*storage.Index) error {
	for i, layer := range in.layers {
		if layer.Way != wayFile {
			continue
		}
		file, err := in.openOurImage(layer)
		if err != nil {
			return err
		}
		if layer.file, err = storage.NewFileWriter(file, layer.offer.FileSize); err != nil {
			return err
		}
		if base := indexes[seeds[layerSpace(i)]]; base != nil {
			in.seeding.Go(func() {
				var err error
				if layer.damaged, err = layer.file.Seed(in.ctx, base, layer.offer.FileSize); err != nil {
					in.cancel(layer.explain(err))
				}
			})
		}
	}
	return nil
}

// openOurImage fails if another file has taken the path of the image that was drafted.
func (in *incoming) openOurImage(layer *incomingLayer) (*os.File, error) {
	file, err := in.host.Tracker.OpenBeneath(layer.Path, os.O_RDWR)
	if err != nil {
		return nil, err
	}
	if err := layer.replacement.Identities.New.CheckOpen(file, layer.Path); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

func (in *incoming) trimPadding(layer *incomingLayer, size int64) error {
	file, err := in.openOurImage(layer)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Truncate(size)
}

func (l *incomingLayer) explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("write disk %s (%s): %w", l.disk.Target, l.Path, err)
}

func (in *incoming) awaitSeeds() (reply, error) {
	in.seeding.Wait()
	answer, room := reply{Damaged: map[reduce.Space][]storage.Extent{}}, maxDamaged
	for i, layer := range in.layers {
		damaged := layer.damaged
		if n := len(damaged); n > room {
			damaged = []storage.Extent{{Offset: damaged[0].Offset, Length: damaged[n-1].End() - damaged[0].Offset}}
		}
		answer.Damaged[layerSpace(i)], room, layer.damaged = damaged, max(0, room-len(damaged)), nil
	}
	return answer, context.Cause(in.ctx)
}

// finishFile makes a file durable, and checks the header that came with it.
func (in *incoming) finishFile(layer *incomingLayer, size int64) error {
	if err := layer.file.Finish(size); err != nil || layer.offer.Format == storage.Raw {
		return layer.explain(err)
	}
	return in.checkChain(layer, nil)
}

// finishFixedFiles completes the read-only files, which have only one pass.
func (in *incoming) finishFixedFiles() error {
	restart := false
	for _, layer := range in.layers {
		if layer.Way == wayFile && !layer.isWritable() {
			if err := in.finishFile(layer, layer.offer.FileSize); err != nil {
				return err
			}
			restart = restart || layer.offer.Format != storage.Raw && layer.disk.Carriage == mirrored
		}
	}
	// To take a mirror, QEMU has already read the tables of the disk's backing files.
	if restart {
		return in.restartQEMU()
	}
	return nil
}

func (in *incoming) finishWritableFiles(sizes map[reduce.Space]int64) error {
	in.seeding.Wait()
	for i, layer := range in.layers {
		size, known := sizes[layerSpace(i)]
		// A mirror writes whole sectors, which pads a raw file that ends within one.
		if layer.Way == wayMirror && layer.device == nil && layer.offer.Format == storage.Raw && size%nbd.SectorSize > 0 && sectorsOf(size) == sectorsOf(layer.offer.Size) {
			if err := in.trimPadding(layer, size); err != nil {
				return layer.explain(err)
			}
		}
		if layer.Way != wayFile || !layer.isWritable() {
			continue
		}
		if !known || size > storage.MaxDiskSize || len(layer.damaged) > 0 {
			return fmt.Errorf("disk %s is not complete", layer.disk.Target)
		}
		if err := in.finishFile(layer, size); err != nil {
			return err
		}
	}
	return context.Cause(in.ctx)
}

// checkLockable looks ahead to the resume. QEMU may lock a file that we filled only then,
// when it is too late to fail.
func (in *incoming) checkLockable() error {
	for _, layer := range in.layers {
		if !layer.isActive && in.isLockedAgainstWriting(layer) {
			return fmt.Errorf("another program has disk %s (%s) open, so the guest could not resume", layer.disk.Target, layer.Path)
		}
	}
	return nil
}

// isLockedAgainstWriting reports whether some QEMU writes to a file that we filled, or
// forbids others to.
func (in *incoming) isLockedAgainstWriting(layer *incomingLayer) bool {
	const writes, forbidsWriting = 101, 201
	if layer.Way != wayFile || !layer.isWritable() {
		return false
	}
	file, err := os.Open(layer.Path)
	if err != nil {
		return false
	}
	defer file.Close()
	return owned.IsLocked(file, writes, 1) || owned.IsLocked(file, forbidsWriting, 1)
}

// openMirrors comes after the fixed files, since a mirror is compared with its backing file.
func (in *incoming) openMirrors() error {
	for _, layer := range in.layers {
		if layer.Way != wayMirror {
			continue
		}
		if layer.offer.Backing != nil {
			var err error
			if layer.backing, err = storage.OpenImage(*layer.offer.Backing); err != nil {
				return err
			}
		}
		var target storage.Writer = in.qemu.Load().exports[layer]
		if device := layer.replacement.Identities.Device; device != nil {
			isBlank := layer.offer.Evidence != nil && layer.offer.Evidence.IsBlank
			layer.device = &deviceWriter{export: target, device: *device, forbidden: isBlank && layer.Verdict.Relation == sharing.Unknown}
			target = layer.device
		}
		layer.thin = storage.NewThin(target, sectorsOf(layer.offer.Size), layer.backing)
	}
	return nil
}

func (in *incoming) settleMirrors(flush bool) error {
	for _, layer := range in.layers {
		if layer.Way != wayMirror {
			continue
		}
		if layer.thin == nil {
			return errors.New("the source's barriers are out of turn")
		}
		err := layer.thin.Settle()
		if err == nil && flush && layer.device != nil {
			err = layer.device.finish()
		}
		if export := in.qemu.Load().exports[layer]; err == nil && flush {
			err = export.Flush()
			export.Disconnect()
		}
		if err != nil {
			return layer.explain(err)
		}
	}
	return nil
}

func (l *incomingLayer) close() {
	if l.file != nil {
		l.file.Close()
	}
	if l.backing != nil {
		l.backing.Close()
	}
}
