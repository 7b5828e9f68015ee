package source

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/migrate/internal/pipeline"
	"handoff/reduce"
)

const maxRecords = 1000

// record describes a transfer whose tasks have ended, for `handoff report`.
func (t *transfer) record(ended time.Time) control.Record {
	status := t.settlement.status.Read()
	record := control.Record{
		ID: status.ID, Domain: status.Domain, UUID: status.UUID, Peer: status.Peer, Started: status.Started,
		Moved: t.hasMoved(), Warnings: status.Warnings, Passes: status.Pass, Seconds: ended.Sub(status.Started).Seconds(),
		Phases: t.phases.times(status.Started, ended),
	}
	if !record.Moved {
		record.Error = context.Cause(t.tasks.ctx).Error()
	}
	if t.encoder == nil {
		return record
	}
	stats := t.encoder.Stats()
	record.Trace = t.tuner.trace.moments
	describeWork(&record, stats, len(t.encoder.SharedBases()))
	if record.Moved {
		record.Advice = t.encoder.Advise(pipeline.Case{Domain: status.Domain, Stats: stats, Bytes: stats.Sent})
	}
	if t.switchover != nil && t.switchover.paused.IsSet() {
		record.DowntimeSeconds = ended.Sub(t.switchover.pausedAt).Seconds()
		record.LastChanges = stats.Total().Packed - t.switchover.packedAtPause
	}
	return record
}

// saveRecord keeps the latest maxRecords.
func saveRecord(stateDir string, record control.Record) error {
	name := record.Started.UTC().Format("20060102T150405.000") + "-" + record.ID
	if err := durable.Save(control.RecordPath(stateDir, name), record); err != nil {
		return err
	}
	all, err := filepath.Glob(control.RecordPath(stateDir, "*"))
	for _, old := range all[:max(0, len(all)-maxRecords)] {
		_ = durable.Remove(old) // The next record tries again.
	}
	return err
}

func describeWork(record *control.Record, stats reduce.Stats, cacheBase int) {
	total, listed := stats.Total(), stats.FromBase[cacheBase]
	record.Bytes = control.Bytes{
		Input: stats.Input, ReadAhead: stats.Hinted, Zero: stats.Zero, History: stats.History, Asked: stats.Asked,
		Base:  stats.Base - listed + stats.Found[reduce.InBase],
		Cache: listed + stats.Found[reduce.InCache],
		Group: stats.Found[reduce.InGroup],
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
