package admission

import (
	"math"

	"handoff/internal/link"
	"handoff/internal/virt"
)

// A RateLimit applies libvirt's limit to the link as well as our own. QEMU applies it to its
// stream, but knows nothing of tracked disks or of pages that are read ahead. All rates are
// in bytes a second, and 0 is none.
type RateLimit struct {
	domain  virt.Domain
	session *link.Session
	// configured is shared among the handoffs that the queue lets send.
	configured int64
	queue      *Queue
	// asked is --bandwidth, and atStart the domain's own limit when the handoff began.
	asked, atStart int64
}

// NewRateLimit takes the setting for all handoffs together, and the migration's own --bandwidth.
func (q *Queue) NewRateLimit(domain virt.Domain, session *link.Session, configured, asked int64) RateLimit {
	atStart, _ := domain.SpeedLimit() // A limit that cannot be read counts as none.
	return RateLimit{domain: domain, session: session, configured: configured, queue: q, asked: asked, atStart: atStart}
}

// Apply sets the lowest of the limits as they are now.
func (r RateLimit) Apply() {
	libvirts := r.asked
	current, err := r.domain.SpeedLimit()
	// `virsh migrate-setspeed` overrides --bandwidth.
	if r.asked == 0 || err == nil && current != r.atStart {
		libvirts = current
	}
	lowest := int64(math.MaxInt64)
	for _, limit := range []int64{r.configured / r.queue.sending(), libvirts} {
		if limit > 0 {
			lowest = min(lowest, limit)
		}
	}
	r.session.LimitBulk(lowest)
}
