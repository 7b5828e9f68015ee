package disks

import (
	"handoff/internal/devmapper"
	"handoff/internal/sharing"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/nbd"
	"handoff/storage"
)

// A mirrorWriter takes a mirror's writes, and may put off its zeroes until Settle.
type mirrorWriter interface {
	storage.Writer
	Settle() error
}

// RemoveOldBitmaps comes before QEMU opens the images that it fills in place. A bitmap there is of what the image held
// before. Some releases of libvirt would take it for the guest's of that name, and with others QEMU could not resume.
func (d *Receiver) RemoveOldBitmaps() error {
	for _, l := range d.with(protocol.Mirror) {
		if l.Target != plan.Prepared || l.IsNetwork() || l.Offer.Format != storage.QCOW2 {
			continue
		}
		if err := storage.RemoveBitmaps(l.Path); err != nil {
			return l.explain(err)
		}
	}
	return nil
}

// OpenMirrors takes the NBD connection to each of them.
func (d *Receiver) OpenMirrors(exports map[*plan.Layer]*nbd.Client) error {
	for _, l := range d.with(protocol.Mirror) {
		l.export = exports[l.Layer]
		if err := d.openMirror(l); err != nil {
			return l.explain(err)
		}
	}
	return nil
}

func (d *Receiver) openMirror(l *layer) (err error) {
	if l.Target == plan.Prepared && l.Verdict.Relation == sharing.Separate {
		if err := d.rememberSeparate(l); err != nil {
			return err
		}
	}
	if l.Offer.Format != storage.Raw && l.Offer.Format != storage.QCOW2 {
		l.export.Serialize() // QEMU's driver for QED can crash on writes that allocate at the same time.
	}
	target, size := d.guardTarget(l), protocol.WholeSectors(l.Offer.Size)
	if !l.readsAsNew() {
		l.writer = storage.NewOverwriter(target, size)
	} else {
		if l.Offer.Backing != nil {
			l.backing, err = storage.OpenImage(*l.Offer.Backing)
			if err != nil {
				return err
			}
		}
		l.writer = storage.NewThin(target, size, l.backing)
	}
	if !l.IsWhole {
		return nil
	}
	// Neither a backfill, nor a mirror that was told of an empty target, sends its zeroes.
	return l.writer.Zero(0, size)
}

// readsAsNew reports whether a mirror's target shows only zeroes, or a backing file that we can
// read, and will go on doing so around what is written. Raw LUKS shows noise where nothing has been
// written. A thin volume may read as zeroes, and yet show its pool's old data around its first write.
func (l *layer) readsAsNew() bool {
	if l.Target == plan.BlankDevice {
		return devmapper.ProvisioningOf(l.Path) == devmapper.ThinZeroed
	}
	isRawLUKS := l.Offer.LUKS != "" && l.Offer.Format == storage.Raw
	return l.Target == plan.NewImage && !l.HasOpaqueBacking && !isRawLUKS
}

func (d *Receiver) guardTarget(l *layer) storage.Writer {
	remember := func() error { return d.rememberSeparate(l) }
	if device := l.replacement.Identities.Device; device != nil {
		l.device = &deviceWriter{
			export: l.export, device: *device, isBlank: l.Target == plan.BlankDevice, proved: remember,
			forbidden: l.MayBeLive(), isSeparate: l.IsKnownSeparate(),
		}
		return l.device
	}
	if l.IsNetwork() && l.Verdict.Relation != sharing.Separate {
		l.network = &networkWriter{Client: l.export, proved: remember}
		return l.network
	}
	return l.export
}

// rememberSeparate records that the hosts' disks are two, so that a second try or the guest's return needs no proof.
func (d *Receiver) rememberSeparate(l *layer) error {
	if l.Offer.Evidence == nil {
		return nil
	}
	return d.history.Record(l.Identity, l.Offer.Evidence.Identity)
}

// WriteDeferredZeroes writes the zeroes that have been put off, in case data followed them.
// A disk that may be the guest's own gets them only once the guest has stopped for good.
func (d *Receiver) WriteDeferredZeroes(isLast bool) error {
	for _, l := range d.with(protocol.Mirror) {
		if l.writer == nil {
			return ErrBarrierOutOfTurn
		}
		isUnproved := l.network != nil && !l.network.isProved || l.device != nil && l.device.awaitsData()
		if isUnproved && !isLast {
			continue
		}
		if err := l.writer.Settle(); err != nil {
			return l.explain(err)
		}
	}
	return nil
}

// FinishMirrors returns once the mirrors are whole and durable.
func (d *Receiver) FinishMirrors() error {
	if err := d.WriteDeferredZeroes(true); err != nil {
		return err
	}
	for _, l := range d.with(protocol.Mirror) {
		if l.device != nil {
			if err := l.device.finish(); err != nil {
				return l.explain(err)
			}
		}
		err := l.export.Flush()
		l.export.Disconnect()
		if err != nil {
			return l.explain(err)
		}
	}
	return nil
}

// trimPadding is for a raw file that ends within a sector, since a mirror writes whole ones.
func (d *Receiver) trimPadding(l *layer, size int64) error {
	isPadded := size%nbd.SectorSize > 0 && protocol.WholeSectors(size) == protocol.WholeSectors(l.Offer.Size)
	if !isPadded || l.Target != plan.NewImage || l.Offer.Format != storage.Raw {
		return nil
	}
	file, err := d.openOurImage(l)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Truncate(size)
}
