package daemon

import (
	"slices"
	"time"

	"handoff/internal/control"
)

// keepCaches holds the caches to their quota and expiry, and indexes the disks that
// guests have left, and those of groups.
func (d *Daemon) keepCaches() {
	for {
		// Removing large files holds up the syncs that a paused guest waits for.
		if !slices.ContainsFunc(d.host.Handoffs(), isSwitching) {
			d.sweepCaches()
		}
		select {
		case <-time.After(indexEvery):
		case <-d.ctx.Done():
			return
		}
		if !slices.ContainsFunc(d.host.Handoffs(), needsCoresAndDisks) {
			d.caches.IndexLeftWithin(d.ctx, d.current().CacheQuota.Bytes)
			d.host.KeepMembers(d.ctx)
		}
	}
}

func (d *Daemon) sweepCaches() {
	settings := d.current()
	if err := d.caches.Sweep(settings.CacheQuota.Bytes, settings.CacheExpiry.Duration); err != nil {
		d.log.WithError(err).Warn("could not drop an old cache")
	}
	if err := d.host.SweepPartials(d.ctx); err != nil {
		d.log.WithError(err).Warn("could not delete what a failed move has left")
	}
	d.catalog.SweepDeliveries(settings.CacheExpiry.Duration)
}

func isSwitching(handoff control.Handoff) bool { return handoff.Phase == control.Switching }

// needsCoresAndDisks is false for a handoff that only waits to be settled, which can take days.
func needsCoresAndDisks(handoff control.Handoff) bool {
	return handoff.Phase != control.Settling && handoff.Phase != control.Unknown
}
