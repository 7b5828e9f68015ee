package source

import (
	"math"

	"handoff/internal/link"
)

// A rateLimit applies libvirt's limit to the link as well as our own. QEMU applies it to its
// stream, but knows nothing of tracked disks or of pages that are read ahead. All rates are
// in bytes a second, and 0 is none.
type rateLimit struct {
	guest   *guest
	session *link.Session
	// configured is shared among the handoffs that the queue lets send.
	configured int64
	queue      *admissionQueue
	// asked is --bandwidth, and atStart the domain's own limit when the handoff began.
	asked, atStart int64
}

func newRateLimit(g *guest, session *link.Session, configured, asked int64, queue *admissionQueue) rateLimit {
	atStart, _ := g.SpeedLimit() // One that cannot be had counts as none.
	return rateLimit{guest: g, session: session, configured: configured, queue: queue, asked: asked, atStart: atStart}
}

func (r rateLimit) apply() {
	libvirts := r.asked
	current, err := r.guest.SpeedLimit()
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
