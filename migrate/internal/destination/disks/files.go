package disks

import (
	"context"
	"errors"
	"fmt"
	"os"

	"handoff/internal/owned"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

// maxDamaged keeps the list of the bases' damage well within a message.
const maxDamaged = 10_000

// OpenFiles opens the files that come byte for byte. Each that is sent as a difference from a base is first copied
// from that base, in the background. A copy that fails calls fail.
func (d *Receiver) OpenFiles(
	ctx context.Context, baseOf map[reduce.Space]storage.ContentID, bases map[storage.ContentID]*storage.Index,
	fail func(error),
) error {
	for i, l := range d.layers {
		if l.Action != protocol.CopyFile {
			continue
		}
		file, err := d.openOurImage(l)
		if err != nil {
			return err
		}
		l.file, err = storage.NewFileWriter(file, l.Offer.FileSize)
		if err != nil {
			return err
		}
		base := bases[baseOf[protocol.LayerSpace(i)]]
		if base == nil {
			continue
		}
		d.copyingBases.Go(func() {
			damaged, err := l.file.Seed(ctx, base, l.Offer.FileSize)
			l.damaged = damaged
			if err != nil {
				fail(l.explain(err))
			}
		})
	}
	return nil
}

// AwaitBases returns once no file is being copied from a base.
func (d *Receiver) AwaitBases() { d.copyingBases.Wait() }

// DamageInBases waits for those copies. It returns where the bases were not what their indexes say, so that the source
// can send those parts.
func (d *Receiver) DamageInBases() map[reduce.Space][]storage.Extent {
	d.AwaitBases()
	bySpace, room := map[reduce.Space][]storage.Extent{}, maxDamaged
	for i, l := range d.layers {
		damaged := l.damaged
		l.damaged = nil
		if len(damaged) > room {
			first, last := damaged[0], damaged[len(damaged)-1]
			damaged = []storage.Extent{{Offset: first.Offset, Length: last.End() - first.Offset}}
		}
		bySpace[protocol.LayerSpace(i)] = damaged
		room = max(0, room-len(damaged))
	}
	return bySpace
}

// finishFile makes a file durable, and checks the header that came with it.
func (d *Receiver) finishFile(l *layer, size int64) error {
	if err := l.file.Finish(size); err != nil {
		return l.explain(err)
	}
	// QEMU has read the empty image already, and the kernel may still have those pages.
	if err := storage.ForgetCached(l.Path); err != nil {
		return l.explain(err)
	}
	if l.Offer.Format == storage.Raw {
		return nil
	}
	err := d.checkHeader(l.Layer)
	if !errors.Is(err, plan.ErrOtherBacking) || l.Offer.Backing == nil {
		return err
	}
	// Its backing file has another path here.
	if err := storage.Rebase(l.Offer.Layer, *l.Offer.Backing); err != nil {
		return l.explain(err)
	}
	return d.checkHeader(l.Layer)
}

// FinishReadOnly completes the files that have only one pass. It reports whether QEMU must be
// started again: to take a mirror, it has read the tables of the disk's backing files already.
func (d *Receiver) FinishReadOnly() (qemuIsStale bool, err error) {
	for _, l := range d.with(protocol.CopyFile) {
		if l.IsWritable() {
			continue
		}
		if err := d.finishFile(l, l.Offer.FileSize); err != nil {
			return false, err
		}
		if l.Offer.Format != storage.Raw && l.Disk.Method == protocol.Mirrored {
			qemuIsStale = true
		}
	}
	return qemuIsStale, nil
}

// CheckLockable looks ahead to the resume. QEMU may lock a file that we filled only then,
// when it is too late to fail.
func (d *Receiver) CheckLockable() error {
	for _, l := range d.with(protocol.CopyFile) {
		if l.IsWritable() && !l.isActive && isLockedAgainstWriting(l.Path) {
			return fmt.Errorf("another program has disk %s (%s) open, so the guest could not resume",
				l.Disk.Target, l.Path)
		}
	}
	return nil
}

// NoteQEMUsLocks follows Finish, in which some releases of libvirt have QEMU take its locks.
func (d *Receiver) NoteQEMUsLocks() {
	for _, l := range d.with(protocol.CopyFile) {
		l.isActive = l.IsWritable() && isLockedAgainstWriting(l.Path)
	}
}

// isLockedAgainstWriting reports whether some QEMU writes to an image, or forbids others to.
func isLockedAgainstWriting(path string) bool {
	const writes, forbidsWriting = 101, 201 // QEMU locks these bytes of an image.
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	return owned.IsLocked(file, writes, 1) || owned.IsLocked(file, forbidsWriting, 1)
}
