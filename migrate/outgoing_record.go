package migrate

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/reduce"
)

const (
	maxMoments = 600
	maxRecords = 1000
)

// A trace keeps at most maxMoments, evenly spaced, however long a handoff is.
type trace struct {
	moments      []control.Moment
	seen, stride int
}

func (t *trace) add(m control.Moment) {
	if t.seen++; t.seen%(1<<t.stride) != 0 {
		return
	}
	if t.moments = append(t.moments, m); len(t.moments) == maxMoments {
		for i := range maxMoments / 2 {
			t.moments[i] = t.moments[2*i+1]
		}
		t.moments, t.stride = t.moments[:maxMoments/2], t.stride+1
	}
}

// writeRecord is for a transfer whose goroutines have ended, at the time given.
func (o *outgoing) writeRecord(ended time.Time) error {
	status := o.departure.read()
	record := control.Record{
		ID: status.ID, Domain: status.Domain, UUID: status.UUID, Peer: status.Peer, Started: status.Started,
		Moved: o.offered.Load() && !o.qemu.lives(), Warnings: status.Warnings, Passes: status.Pass, Trace: o.trace.moments,
		Seconds: ended.Sub(status.Started).Seconds(),
	}
	if !record.Moved {
		record.Error = context.Cause(o.ctx).Error()
	}
	if o.guestStopped.isSet() {
		record.DowntimeSeconds, record.LastChanges = ended.Sub(o.stoppedAt).Seconds(), o.encoder.Stats().Total().Packed-o.packedAtStop
	}
	if o.encoder != nil {
		describeWork(&record, o.encoder.Stats(), len(o.encoder.sharedBases()))
	}
	o.host.Recorded(record)
	path := control.RecordPath(o.host.StateDir, record.Started.UTC().Format("20060102T150405.000")+"-"+record.ID)
	if err := durable.Save(path, record); err != nil {
		return err
	}
	all, err := filepath.Glob(control.RecordPath(o.host.StateDir, "*"))
	for _, old := range all[:max(0, len(all)-maxRecords)] {
		_ = durable.Remove(old) // The next record tries again.
	}
	return err
}

func describeWork(record *control.Record, stats reduce.Stats, cacheBase int) {
	total := stats.Total()
	record.Bytes = control.Bytes{
		Input: stats.Input, Zero: stats.Zero, Base: stats.Base - stats.FromBase[cacheBase], Cache: stats.FromBase[cacheBase],
		History: stats.History, ReadAhead: stats.Hinted,
		Delta: total.Bytes - total.AfterDelta, Compression: total.AfterDelta - total.Packed, Repaired: stats.Repaired, Sent: stats.Sent,
	}
	stage := func(name string, cpu time.Duration, in, out int64) control.Stage {
		return control.Stage{Name: name, Seconds: cpu.Seconds(), P: float64(cpu) / float64(max(in, 1)), R: float64(out) / float64(max(in, 1))}
	}
	record.Stages = []control.Stage{
		stage("dedup", stats.Hashing, stats.Input, total.Bytes),
		stage("delta", total.DeltaCPU, total.Bytes, total.AfterDelta),
		stage("compress", total.PackCPU, total.AfterDelta, total.Packed),
		stage("decode", total.DecodeTime, total.Decoded, total.Decoded),
	}
	for mode, work := range stats.Modes {
		cost := adapt.CostOf(work)
		record.Modes = append(record.Modes, control.ModeUse{Mode: mode.String(), Bytes: work.Bytes, P: cost.P, R: cost.R})
	}
	slices.SortFunc(record.Modes, func(a, b control.ModeUse) int { return cmp.Compare(b.Bytes, a.Bytes) })
}
