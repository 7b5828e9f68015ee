package switchover

import (
	"context"
	"fmt"
	"time"

	"handoff/adapt"
	"handoff/internal/syncx"
	"handoff/migrate/internal/source/phase"
)

const (
	// A queue this old is waiting for the link or the destination, and not for QEMU.
	backlogAge = time.Second
	// A link that has been silent for longer will soon be reported as down, which says more.
	heardLately = 1200 * time.Millisecond
)

// WatchPause makes sure that a paused guest resumes, if the handoff gets no further. It is
// apart from WatchJob, which libvirt may keep waiting at that very time.
func (s *Switchover) WatchPause(ctx context.Context) error {
	var answers, progress stallClock
	return syncx.Every(ctx, adapt.SampleEvery, nil, func() error {
		switch {
		case s.Phases.Reached(phase.Offered) || s.Switched.IsSet():
			return nil
		case !s.Paused.IsSet():
			return s.checkFreeze(&answers)
		}
		if err := s.checkDeadlines(); err != nil {
			return err
		}
		return s.checkProgress(&progress)
	})
}

// checkFreeze is for a guest that only seems to run. With --auto-converge, QEMU from 9.2 on
// waits for us to read its later passes while it holds its big lock. libvirt does not pass
// that flag on, so the sign is a QEMU that does not answer.
func (s *Switchover) checkFreeze(answers *stallClock) error {
	limit := s.Settings.PausedTimeout.Duration
	unanswered := answers.stillFor(s.answers.Load())
	if s.Flow.InLaterPass() && unanswered >= limit && s.Flow.Silence() >= limit {
		return fmt.Errorf("the link to peer %s has been down for %s, and that freezes the guest, "+
			"as it does with --auto-converge; so it stays here", s.Peer, limit)
	}
	return nil
}

func (s *Switchover) checkDeadlines() error {
	if limit := s.Settings.PausedTimeout.Duration; s.Flow.Silence() >= limit {
		return fmt.Errorf("the link to peer %s has been down for %s with the guest paused, so the guest stays here",
			s.Peer, limit)
	}
	if most := s.Settings.MaxDowntime.Duration; s.hasDeadline.Load() && time.Since(s.pausedAt) > most {
		return fmt.Errorf("the guest was paused for longer than max_downtime, %s, so it stays here", most)
	}
	return nil
}

func (s *Switchover) checkProgress(clock *stallClock) error {
	if !s.Phases.Reached(phase.Starting) {
		return nil // The handoffs ahead of it have their own deadlines.
	}
	limit := s.Settings.PausedTimeout.Duration
	if !s.Phases.Reached(phase.SendingMemory) {
		limit = max(limit, s.Settings.LinkTimeout.Duration) // The destination may be copying a large base.
	}
	// Deliveries count only while there is a backlog, since QEMU's empty sections are delivered too.
	if s.Flow.Lag() >= backlogAge {
		clock.delivered = s.Flow.Delivered()
	}
	still := clock.stillFor(s.Flow.Taken() + s.diskProcessed.Load())
	if still >= limit && s.Flow.Silence() < heardLately {
		return fmt.Errorf("the handoff has got no further for %s with the guest paused, so the guest stays here",
			limit)
	}
	return nil
}

// A stallClock says for how long a count, and what was delivered, have stood still.
type stallClock struct {
	delivered int64
	total     int64
	moved     time.Time
}

func (c *stallClock) stillFor(count int64) time.Duration {
	if total := count + c.delivered; total != c.total || c.moved.IsZero() {
		c.total = total
		c.moved = time.Now()
	}
	return time.Since(c.moved)
}
