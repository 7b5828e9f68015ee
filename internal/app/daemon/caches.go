package daemon

import "time"

// keepCaches holds the caches to their quota and expiry, and indexes the disks that
// guests have left, and those of groups.
func (d *Daemon) keepCaches() {
	for {
		settings := d.current()
		if err := d.caches.Sweep(settings.CacheQuota.Bytes, settings.CacheExpiry.Duration); err != nil {
			d.log.WithError(err).Warn("could not drop an old cache")
		}
		d.catalog.SweepDeliveries(settings.CacheExpiry.Duration)
		select {
		case <-time.After(indexEvery):
		case <-d.ctx.Done():
			return
		}
		if len(d.host.Handoffs()) == 0 { // Indexing waits while handoffs need the cores and the disks.
			d.caches.IndexLeft(d.ctx)
			d.host.KeepMembers(d.ctx)
		}
	}
}
