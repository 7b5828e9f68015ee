package source

import (
	"cmp"
	"path/filepath"
	"slices"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/migrate/commit"
	"handoff/migrate/internal/pipeline"
	"handoff/reduce"
)

const maxRecords = 1000

// record describes a transfer whose tasks have ended, for `handoff report`.
func (t *Transfer) record(ended time.Time) control.Record {
	status := t.settlement.Progress.Read()
	record := control.Record{
		ID: status.ID, Domain: status.Domain, UUID: status.UUID, Peer: status.Peer, Started: status.Started,
		Moved: t.hasMoved(), Warnings: status.Warnings, Passes: status.Pass,
		Seconds: ended.Sub(status.Started).Seconds(), Phases: t.phases.Times(status.Started, ended),
	}
	if !record.Moved {
		record.Error = t.tasks.Cause().Error()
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
	if t.paused.IsSet() {
		t.switchover.DescribePause(&record, ended)
	}
	return record
}

func (s *Settlement) reportPath() string {
	return control.RecordPath(s.Host.StateDir, s.Started.UTC().Format("20060102T150405.000")+"-"+s.ID)
}

// saveReport saves the transfer's report, which has all the figures.
func (s *Settlement) saveReport(report *control.Record) {
	s.reporting.Lock()
	defer s.reporting.Unlock()
	if outcome := s.knownOutcome(); outcome != "" {
		setOutcome(report, outcome)
	}
	s.writeReport(*report)
}

// reportOutcome makes sure that a report has the outcome before the handoff leaves the journal. The transfer
// writes none if its daemon dies first.
func (s *Settlement) reportOutcome(outcome commit.Outcome) {
	s.reporting.Lock()
	defer s.reporting.Unlock()
	report, err := durable.Load[control.Record](s.reportPath())
	switch {
	case err == nil && report.Moved == (outcome == commit.Move):
		return
	case err != nil && outcome == commit.Stay && s.abort != nil:
		return // The transfer is about to say why it failed.
	case err != nil:
		report = control.Record{
			ID: s.ID, Domain: s.Domain, UUID: s.UUID, Peer: s.Peer, Started: s.Started,
			Seconds: time.Since(s.Started).Seconds(), Error: "the daemon was restarted",
			Warnings: []string{"the daemon has not recorded the handoff's figures"},
		}
	}
	setOutcome(&report, outcome)
	s.writeReport(report)
}

func setOutcome(report *control.Record, outcome commit.Outcome) {
	report.Moved = outcome == commit.Move
	if report.Moved {
		report.Error = ""
	} else if report.Error == "" {
		report.Error = "the guest was kept at the source"
	}
}

func (s *Settlement) writeReport(report control.Record) {
	s.Remember(report.Bytes.Sent, s.Started.Add(time.Duration(report.Seconds*float64(time.Second))), report.Error)
	if err := saveRecord(s.Host.StateDir, s.reportPath(), report); err != nil {
		s.Progress.Log.WithError(err).Warn("could not write the handoff's record")
	}
}

// saveRecord keeps the latest maxRecords.
func saveRecord(stateDir, path string, record control.Record) error {
	if err := durable.Save(path, record); err != nil {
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
		Delta: total.Bytes - total.AfterDelta, Compression: total.AfterDelta - total.Packed,
		Repaired: stats.Repaired, Sent: stats.Sent,
	}
	stage := func(name string, cpu time.Duration, in, out int64) control.Stage {
		input := float64(max(in, 1))
		return control.Stage{Name: name, Seconds: cpu.Seconds(), P: float64(cpu) / input, R: float64(out) / input}
	}
	record.Stages = []control.Stage{
		stage("dedup", stats.Hashing, stats.Input, total.Bytes),
		stage("delta", total.DeltaCPU, total.Bytes, total.AfterDelta),
		stage("compress", total.PackCPU, total.AfterDelta, total.Packed),
		stage("decode", total.DecodeTime, total.Decoded, total.Decoded),
	}
	for mode, work := range stats.Modes {
		cost := adapt.CostOf(work)
		use := control.ModeUse{Mode: mode.String(), Bytes: work.Bytes, P: cost.P, R: cost.R}
		record.Modes = append(record.Modes, use)
	}
	slices.SortFunc(record.Modes, func(a, b control.ModeUse) int { return cmp.Compare(b.Bytes, a.Bytes) })
}
