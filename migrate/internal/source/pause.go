package source

import (
	"context"
	"fmt"
	"time"

	"handoff/adapt"
	"handoff/internal/syncx"
)

const (
	// A queue this old is waiting for the link or the destination, and not for QEMU.
	backlogAge = time.Second
	// A link that has been silent for longer will soon be reported as dark, which says more.
	heardLately = 1200 * time.Millisecond
)

// watchPause makes sure that a paused guest resumes, if the handoff gets no further. It is
// apart from watchJob, which libvirt may keep waiting at that very time.
func (s *switchover) watchPause(ctx context.Context) error {
	var clock stallClock
	return syncx.Every(ctx, adapt.SampleEvery, nil, func() error {
		switch {
		case s.phases.reached(offered):
			return nil
		case !s.paused.IsSet():
			return s.checkFreeze()
		}
		if err := s.checkDeadlines(); err != nil {
			return err
		}
		return s.checkProgress(&clock)
	})
}

func (s *switchover) checkFreeze() error {
	limit := s.settings.PausedTimeout.Duration
	if s.freezesWithLink && s.flow.InLaterPass() && s.flow.Silence() >= limit {
		return fmt.Errorf("the link to peer %s has been dark for %s, and with --auto-converge that freezes the guest, so it stays here", s.peer, limit)
	}
	return nil
}

func (s *switchover) checkDeadlines() error {
	if limit := s.settings.PausedTimeout.Duration; s.flow.Silence() >= limit {
		return fmt.Errorf("the link to peer %s has been dark for %s with the guest paused, so the guest stays here", s.peer, limit)
	}
	if most := s.settings.MaxDowntime.Duration; s.hasDeadline.Load() && time.Since(s.pausedAt) > most {
		return fmt.Errorf("the guest was paused for longer than max_downtime, %s, so it stays here", most)
	}
	return nil
}

func (s *switchover) checkProgress(clock *stallClock) error {
	if !s.phases.reached(starting) {
		return nil // The handoffs ahead of it have their own deadlines.
	}
	limit := s.settings.PausedTimeout.Duration
	if !s.phases.reached(sendingMemory) {
		limit = max(limit, s.settings.LinkTimeout.Duration) // The destination may be copying a large base.
	}
	// Deliveries count only while there is a backlog, since QEMU's empty sections are delivered too.
	if s.flow.Lag() >= backlogAge {
		clock.delivered = s.flow.Delivered()
	}
	still := clock.stillFor(s.flow.Taken() + s.diskProcessed.Load())
	if still >= limit && s.flow.Silence() < heardLately {
		return fmt.Errorf("the handoff has got no further for %s with the guest paused, so the guest stays here", limit)
	}
	return nil
}

// A stallClock says for how long nothing has been taken or delivered.
type stallClock struct {
	delivered int64
	total     int64
	moved     time.Time
}

func (c *stallClock) stillFor(taken int64) time.Duration {
	if total := taken + c.delivered; total != c.total || c.moved.IsZero() {
		c.total = total
		c.moved = time.Now()
	}
	return time.Since(c.moved)
}
