package destination

import (
	"handoff/migrate/internal/protocol"
	"handoff/migrate/nbd"
	"handoff/storage"
)

func (d *diskReceiver) openMirrors(exports map[*layer]*nbd.Client) (err error) {
	for _, l := range d.with(protocol.Mirror) {
		if l.Offer.Backing != nil {
			l.backing, err = storage.OpenImage(*l.Offer.Backing)
			if err != nil {
				return err
			}
		}
		l.export = exports[l]
		var target storage.Writer = l.export
		if device := l.replacement.Identities.Device; device != nil {
			l.device = &deviceWriter{export: l.export, device: *device, forbidden: l.MayBeLive()}
			target = l.device
		}
		l.thin = storage.NewThin(target, protocol.WholeSectors(l.Offer.Size), l.backing)
	}
	return nil
}

// zeroWhatMirrorsOwe writes the zeroes that have been put off, in case data followed them.
func (d *diskReceiver) zeroWhatMirrorsOwe() error {
	for _, l := range d.with(protocol.Mirror) {
		if l.thin == nil {
			return errBarrierOutOfTurn
		}
		if err := l.thin.Settle(); err != nil {
			return l.explain(err)
		}
	}
	return nil
}

// finishMirrors returns once they are whole and durable.
func (d *diskReceiver) finishMirrors() error {
	if err := d.zeroWhatMirrorsOwe(); err != nil {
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
func (d *diskReceiver) trimPadding(l *layer, size int64) error {
	isPadded := size%nbd.SectorSize > 0 && protocol.WholeSectors(size) == protocol.WholeSectors(l.Offer.Size)
	if !isPadded || l.device != nil || l.Offer.Format != storage.Raw {
		return nil
	}
	file, err := d.openOurImage(l)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Truncate(size)
}
