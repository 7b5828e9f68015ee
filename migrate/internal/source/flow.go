package source

import (
	"time"

	"handoff/migrate/internal/source/switchover"
)

// A flow shows a transfer's parts to its switchover, as a switchover.Flow.
type flow struct{ *Transfer }

func (f flow) Silence() time.Duration            { return f.client.Session.Silence() }
func (f flow) IsOutranked() bool                 { return f.client.Session.Path().IsOutranked }
func (f flow) Lag() time.Duration                { return f.encoder.Lag() }
func (f flow) TimeFor(bytes int64) time.Duration { return f.tuner.timeFor(bytes) }
func (f flow) InLaterPass() bool                 { return f.memory.FirstPassDone.IsSet() }
func (f flow) Taken() int64                      { return f.memory.Taken() + f.disks.Taken() }
func (f flow) DiskBacklog() int64                { return f.disks.Backlog() }
func (f flow) HurryDisks()                       { f.disks.Hurry() }

func (f flow) Traffic() switchover.Traffic {
	stats := f.encoder.Stats()
	crossed, _ := f.client.Session.BulkUsage()
	return switchover.Traffic{
		Packed: stats.Total().Packed, Crossed: crossed, RoundTrips: f.client.Session.RoundTrips() + stats.Syncs,
	}
}

func (f flow) QueueTime() time.Duration {
	bandwidth := f.tuner.bandwidth.Load()
	if bandwidth == 0 {
		return 0
	}
	now := f.Traffic()
	return time.Duration(float64(now.Packed-now.Crossed) / float64(bandwidth) * float64(time.Second))
}

func (f flow) Delivered() int64 {
	acknowledged, _ := f.client.Session.BulkUsage()
	return acknowledged + f.encoder.Stats().Total().Decoded
}
