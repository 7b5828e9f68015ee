package source

import (
	"context"
	"sync/atomic"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/syncx"
	"handoff/migrate/internal/notify"
	"handoff/migrate/internal/pipeline"
	"handoff/reduce"
)

const (
	maxMoments = 600
	// leastBasis is the progress from which the time left is shown.
	leastBasis = 0.05
)

// stages say how near the guest's pause is.
type stages interface {
	Stage() adapt.Stage
	Slack() time.Duration
}

// A tuner runs the controller, and publishes what it measures.
type tuner struct {
	encoder *pipeline.Sender
	stages  stages
	// stageChanged may be nil.
	stageChanged syncx.Signal
	status       *notify.Status
	started      time.Time

	bandwidth atomic.Int64 // bytes a second
	// timePerMiB is the link's for new data, in nanoseconds. It is 0 until it is known.
	timePerMiB atomic.Int64
	// trace belongs to run.
	trace trace
}

func (t *Transfer) newTuner(stages stages, stageChanged syncx.Signal) *tuner {
	return &tuner{
		encoder: t.encoder, stages: stages, stageChanged: stageChanged,
		status: t.settlement.Progress, started: t.settlement.Started,
	}
}

// run takes the data that the first pass is expected to have, to show progress by.
func (t *tuner) run(ctx context.Context, expected int64) error {
	began := time.Now()
	return syncx.Every(ctx, adapt.SampleEvery, t.stageChanged, func() error {
		now := t.encoder.Adapt(t.stages.Stage(), t.stages.Slack())
		now.Seconds = time.Since(t.started).Seconds()
		t.bandwidth.Store(int64(now.Bandwidth / 8))
		if now.Bandwidth > 0 {
			t.timePerMiB.Store(int64(now.R * (8 << 20) / now.Bandwidth * float64(time.Second)))
		}
		t.trace.add(now)
		done := min(0.99, float64(confirmedData(t.encoder.Stats()))/float64(expected))
		t.status.Update(func(h *control.Handoff) {
			h.Progress = max(h.Progress, done)
			if h.Progress >= leastBasis {
				h.SecondsLeft = time.Since(began).Seconds() * (1 - h.Progress) / h.Progress
			}
			h.InputBytes, h.DataBytes, h.SentBytes = now.InputBytes, now.DataBytes, now.SentBytes
			h.Mode, h.Bandwidth = now.Mode, now.Bandwidth
		})
		return nil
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

// timeFor returns how long new data would take on the link, or 0 if that is not known.
func (t *tuner) timeFor(bytes int64) time.Duration {
	return time.Duration(float64(t.timePerMiB.Load()) * float64(bytes) / (1 << 20))
}

// A trace keeps at most maxMoments, evenly spaced, however long a handoff is.
type trace struct {
	moments []control.Moment
	seen    int
	// halvings counts how often every other moment has been dropped.
	halvings int
}

func (t *trace) add(m control.Moment) {
	t.seen++
	if t.seen%(1<<t.halvings) != 0 {
		return
	}
	t.moments = append(t.moments, m)
	if len(t.moments) < maxMoments {
		return
	}
	for i := range maxMoments / 2 {
		t.moments[i] = t.moments[2*i+1]
	}
	t.moments = t.moments[:maxMoments/2]
	t.halvings++
}
