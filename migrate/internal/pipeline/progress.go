package pipeline

import (
	"context"
	"time"

	"handoff/migrate/internal/progress"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
)

// Expect says what is about to be written, for Progress. It may read that until ctx ends, and must have
// returned before Close.
func (s *Sender) Expect(ctx context.Context, pass progress.FirstPass) {
	s.meter.Run(ctx, pass, s.SharedBases())
}

// Progress is to be called a few times a second, with the time since the first write.
func (s *Sender) Progress(elapsed time.Duration) progress.Reading {
	delivered, busy := s.session.BulkUsage()
	stats := s.Stats()
	return s.meter.Read(progress.Measurement{
		Elapsed: elapsed, Data: confirmedData(stats), Confirmed: stats.Confirmed, Delivered: delivered, LinkBusy: busy,
		LinkDown: protocol.OutageOf(s.session) != nil,
	})
}

// confirmedData is the data that has been read, less what the destination has yet to decode.
func confirmedData(stats reduce.Stats) int64 {
	pending := stats.Literal + stats.Hinted - stats.Total().Decoded
	for _, found := range stats.Found {
		pending -= found
	}
	return max(0, stats.Input-stats.Zero-max(0, pending))
}
