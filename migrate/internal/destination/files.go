package destination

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

// maxDamaged keeps the list of the seeds' damage well within a message.
const maxDamaged = 10_000

// openFiles starts to fill the files, each from its seed if it has one. A seed that fails calls fail.
func (d *diskReceiver) openFiles(
	ctx context.Context, seeds map[reduce.Space]storage.ContentID, bases map[storage.ContentID]*storage.Index, fail func(error),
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
		base := bases[seeds[protocol.LayerSpace(i)]]
		if base == nil {
			continue
		}
		d.seeding.Go(func() {
			damaged, err := l.file.Seed(ctx, base, l.Offer.FileSize)
			l.damaged = damaged
			if err != nil {
				fail(l.explain(err))
			}
		})
	}
	return nil
}

// awaitSeeds returns where the bases were not what their indexes say, for the source to send.
func (d *diskReceiver) awaitSeeds() map[reduce.Space][]storage.Extent {
	d.seeding.Wait()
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
func (d *diskReceiver) finishFile(l *layer, size int64) error {
	if err := l.file.Finish(size); err != nil {
		return l.explain(err)
	}
	// QEMU has read the draft already.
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

// finishReadOnly completes the files that have only one pass. It reports whether QEMU must be
// started again: to take a mirror, it has read the tables of the disk's backing files already.
func (d *diskReceiver) finishReadOnly() (qemuIsStale bool, err error) {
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

// checkLockable looks ahead to the resume. QEMU may lock a file that we filled only then,
// when it is too late to fail.
func (d *diskReceiver) checkLockable() error {
	for _, l := range d.with(protocol.CopyFile) {
		if l.IsWritable() && !l.isActive && isLockedAgainstWriting(l.Path) {
			return fmt.Errorf("another program has disk %s (%s) open, so the guest could not resume", l.Disk.Target, l.Path)
		}
	}
	return nil
}

// noteQEMUsLocks follows Finish, in which some releases of libvirt have QEMU take its locks.
func (d *diskReceiver) noteQEMUsLocks() {
	for _, l := range d.with(protocol.CopyFile) {
		l.isActive = l.IsWritable() && isLockedAgainstWriting(l.Path)
	}
}

// isLockedAgainstWriting reports whether some QEMU writes to an image, or forbids others to.
func isLockedAgainstWriting(path string) bool {
	const writes, forbidsWriting = 101, 201
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	return owned.IsLocked(file, writes, 1) || owned.IsLocked(file, forbidsWriting, 1)
}
