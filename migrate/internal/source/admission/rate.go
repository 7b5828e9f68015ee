package admission

import (
	"math"

	"handoff/internal/link"
	"handoff/internal/virt"
)

// RateLimit returns a function that limits the link to the lowest of the limits as they are then: libvirt's, and
// our own. QEMU applies libvirt's to its stream, but knows nothing of tracked disks or of pages that are read ahead.
//
// configured is shared among the handoffs that the queue lets send, and asked is the migration's --bandwidth. All
// rates are in bytes a second, and 0 is none.
func (q *Queue) RateLimit(domain virt.Domain, session *link.Session, configured, asked int64) (apply func()) {
	atStart, _ := domain.SpeedLimit() // A limit that cannot be read counts as none.
	return func() {
		libvirts := asked
		current, err := domain.SpeedLimit()
		// `virsh migrate-setspeed` overrides --bandwidth.
		if asked == 0 || err == nil && current != atStart {
			libvirts = current
		}
		lowest := int64(math.MaxInt64)
		for _, limit := range []int64{configured / q.sending(), libvirts} {
			if limit > 0 {
				lowest = min(lowest, limit)
			}
		}
		session.LimitBulk(lowest)
	}
}
