package migrate

import (
	"fmt"
	"time"
)

const (
	// With nothing to send, QEMU writes headers shorter than this, as fast as it can.
	leastContent = 32
	// A queue this old is waiting for the link or the destination, and not for QEMU.
	backlogAge = time.Second
	// A link that has been silent for longer will soon be reported as dark, which says more.
	heardLately = 1200 * time.Millisecond
)

// A stallClock says how long a counter has stood still.
type stallClock struct {
	count int64
	moved time.Time
}

func (c *stallClock) stillFor(count int64) time.Duration {
	if count != c.count || c.moved.IsZero() {
		c.count, c.moved = count, time.Now()
	}
	return time.Since(c.moved)
}

// watchPause makes sure that a paused guest resumes, if the handoff gets no further. It is
// apart from watchJob, which libvirt may keep waiting at that very time.
func (o *outgoing) watchPause() error {
	var clock stallClock
	var drained int64
	return every(o.ctx, nil, func() error {
		limit := o.settings.PausedTimeout.Duration
		if !o.guestStopped.isSet() && o.freezesWithLink && o.firstPassDone.isSet() && o.channel.session.Silence() >= limit {
			return fmt.Errorf("the link to peer %s has been dark for %s, and with --auto-converge that freezes the guest, so it stays here", o.channel.peer, limit)
		}
		if !o.guestStopped.isSet() || o.offered.Load() {
			return nil
		}
		if o.channel.session.Silence() >= limit {
			return fmt.Errorf("the link to peer %s has been dark for %s with the guest paused, so the guest stays here", o.channel.peer, limit)
		}
		if most := o.settings.MaxDowntime.Duration; o.hasDeadline.Load() && time.Since(o.stoppedAt) > most {
			return fmt.Errorf("the guest was paused for longer than max_downtime, %s, so it stays here", most)
		}
		if !o.admitted.isSet() && o.departure.isQueued() {
			return nil // The handoffs ahead of it have their own deadlines.
		}
		if !o.disksCaughtUp.isSet() {
			limit = max(limit, o.settings.LinkTimeout.Duration) // The destination may be copying a large base.
		}
		if o.encoder.Lag() >= backlogAge {
			delivered, _ := o.channel.session.BulkUsage()
			drained = delivered + o.encoder.Stats().Total().Decoded
		}
		still := clock.stillFor(o.content.Load() + o.diskProcessed.Load() + drained)
		if still >= limit && o.channel.session.Silence() < heardLately {
			return fmt.Errorf("the handoff has got no further for %s with the guest paused, so the guest stays here", limit)
		}
		return nil
	})
}
