package switchover

import (
	"context"
	"time"
)

const pollEvery = 5 * time.Millisecond

// awaitCatchUp lets the guest run while the disks' backlog goes, and while older passes are still on
// their way or are being loaded. It does not wait for long, since the link may simply be that slow.
func (s *Switchover) awaitCatchUp(ctx context.Context) (hasCaughtUp bool) {
	const usualLag, limit = 120 * time.Millisecond, 3 * time.Second
	deadline := time.Now().Add(limit)
	for time.Now().Before(deadline) && ctx.Err() == nil {
		if s.Flow.TimeFor(s.Flow.DiskBacklog()) > usualLag {
			s.Flow.HurryDisks()
		} else if s.Flow.Lag() <= usualLag+s.RoundTrip {
			return true
		}
		time.Sleep(pollEvery)
	}
	return false
}

// A backlog is the bytes that waited for the link when so many had crossed it.
type backlog struct{ waiting, crossed int64 }

// putsOffPause is for a link that has slowed. Its queues were filled at the old rate, and may now take minutes. So the
// guest runs for another pass, and again for as long as a good share of the link goes to shortening them.
func (s *Switchover) putsOffPause() bool {
	const longQueue, leastShare = 2 * time.Second, 0.25
	diskBacklog := s.Flow.DiskBacklog()
	if s.Flow.QueueTime()+s.Flow.TimeFor(diskBacklog) <= longQueue+s.RoundTrip {
		return false
	}
	traffic := s.Flow.Traffic()
	before := s.putOff
	now := &backlog{waiting: traffic.Packed - traffic.Crossed + diskBacklog, crossed: traffic.Crossed}
	s.putOff = now
	return before == nil || float64(before.waiting-now.waiting) > leastShare*float64(now.crossed-before.crossed)
}

// awaitShortQueue is for a guest that changes little. QEMU gets through its passes before the link has
// carried the first of them, so they are not late yet, and would all be downtime.
func (s *Switchover) awaitShortQueue(ctx context.Context, remainder time.Duration) {
	// The peer acknowledges every 50 ms, so a shorter queue cannot be told from an empty one.
	const little, shortQueue, limit = 100 * time.Millisecond, 50 * time.Millisecond, 300 * time.Millisecond
	if remainder > little {
		return // It would fill the queue again meanwhile.
	}
	deadline := time.Now().Add(limit)
	for s.Flow.QueueTime() > shortQueue+s.RoundTrip && time.Now().Before(deadline) && ctx.Err() == nil {
		time.Sleep(pollEvery)
	}
}
