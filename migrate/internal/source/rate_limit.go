package source

import (
	"cmp"
	"math"
)

// limitRate applies libvirt's limit to the link. QEMU applies it to its stream, but knows nothing of tracked disks or
// of pages that are read ahead. asked is the migration's --bandwidth in bytes a second, or 0. The caller applies the
// limit again from time to time.
func (t *Transfer) limitRate(asked int64) (apply func()) {
	atStart, _ := t.guest.SpeedLimit() // A limit that cannot be read counts as none.
	apply = func() {
		limit := asked
		current, err := t.guest.SpeedLimit()
		// `virsh migrate-setspeed` overrides --bandwidth.
		if asked == 0 || err == nil && current != atStart {
			limit = current
		}
		t.client.Session.LimitBulk(min(cmp.Or(max(limit, 0), math.MaxInt64), t.applyJobsLimit()))
	}
	apply()
	return apply
}

// applyJobsLimit returns the limit of `handoff move`, which replaces the configured ones.
func (t *Transfer) applyJobsLimit() int64 {
	if t.job == nil || t.job.limit.Load() == nil {
		return math.MaxInt64
	}
	t.client.Session.IgnoreSettings()
	return cmp.Or(*t.job.limit.Load(), math.MaxInt64)
}
