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
	var answers, progress stallClock
	return syncx.Every(ctx, adapt.SampleEvery, nil, func() error {
		switch {
		case s.phases.reached(offered) || s.switched.IsSet():
			return nil
		case !s.paused.IsSet():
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
func (s *switchover) checkFreeze(answers *stallClock) error {
	limit := s.settings.PausedTimeout.Duration
	unanswered := answers.stillFor(s.answers.Load())
	if s.flow.InLaterPass() && unanswered >= limit && s.flow.Silence() >= limit {
		return fmt.Errorf("the link to peer %s has been dark for %s, and that freezes the guest, as it does with --auto-converge; so it stays here", s.peer, limit)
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
