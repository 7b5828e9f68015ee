package source

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/syncx"
	"handoff/migrate/internal/notify"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/progress"
)

const (
	maxMoments = 600
	// endingTime is about how long the later passes and the commit take, for a guest that changes little.
	endingTime = time.Second
	// A guest whose later passes have taken this long changes too much for a time to be given.
	longEnding = 5 * time.Second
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
	// The rest belong to run.
	trace           trace
	lastInFirstPass time.Time
}

func (t *Transfer) newTuner(stages stages, stageChanged syncx.Signal) *tuner {
	return &tuner{
		encoder: t.encoder, stages: stages, stageChanged: stageChanged,
		status: t.settlement.Progress, started: t.settlement.Started,
	}
}

func (t *tuner) run(ctx context.Context, pass progress.FirstPass) error {
	var sampling sync.WaitGroup
	defer sampling.Wait()
	sampling.Go(func() { t.encoder.Expect(ctx, pass) })
	began := time.Now()
	return syncx.Every(ctx, adapt.SampleEvery, t.stageChanged, func() error {
		now := t.encoder.Adapt(t.stages.Stage(), t.stages.Slack())
		now.Seconds = time.Since(t.started).Seconds()
		t.bandwidth.Store(int64(now.Bandwidth / 8))
		if now.Bandwidth > 0 {
			t.timePerMiB.Store(int64(now.R * (8 << 20) / now.Bandwidth * float64(time.Second)))
		}
		t.trace.add(now)
		reading := t.encoder.Progress(time.Since(began))
		left := t.timeLeft(reading)
		t.status.Update(func(h *control.Handoff) {
			h.Progress, h.SecondsLeft = reading.Share, left.Seconds()
			h.InputBytes, h.DataBytes, h.SentBytes = now.InputBytes, now.DataBytes, now.SentBytes
			h.Mode, h.Bandwidth = now.Mode, now.Bandwidth
		})
		return nil
	})
}

// timeLeft adds the end of a handoff to its first pass. It returns 0 if it has no basis.
func (t *tuner) timeLeft(firstPass progress.Reading) time.Duration {
	if firstPass.Left > endingTime || t.stages.Stage() != adapt.Ending {
		t.lastInFirstPass = time.Now()
	}
	if !firstPass.HasTime || time.Since(t.lastInFirstPass) > longEnding {
		return 0
	}
	return firstPass.Left + endingTime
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
