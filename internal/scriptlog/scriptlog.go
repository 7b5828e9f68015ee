// Package scriptlog keeps what became of each handoff's event scripts. They may outlast the
// handoff and its report, so `handoff move`, `handoff report` and the doctor read it from here.
package scriptlog

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"handoff/internal/durable"
)

const (
	// maxRecords is as many as there are reports.
	maxRecords = 1000
	// awaitLimit is twice what one script may take by default.
	awaitLimit = time.Minute
	lookEvery  = 50 * time.Millisecond
)

// A Result is how far one host has come with the scripts of one handoff.
type Result struct {
	IsRunning bool     `json:"running,omitempty"`
	Failures  []string `json:"failures,omitempty"`
}

// A Record is for one handoff.
type Record struct {
	ID      string    `json:"id"`
	Domain  string    `json:"domain"`
	UUID    string    `json:"uuid"`
	Peer    string    `json:"peer"`
	Started time.Time `json:"started"`
	Own     Result    `json:"own"`
	// AtPeer is known only at the source.
	AtPeer Result `json:"at_peer"`
}

// FormatVersion implements durable.Record.
func (Record) FormatVersion() int { return 1 }

// Failures lists those of both hosts.
func (r Record) Failures() []string {
	failures := slices.Clone(r.Own.Failures)
	for _, failure := range r.AtPeer.Failures {
		failures = append(failures, "on "+r.Peer+", "+failure)
	}
	return failures
}

func (r Record) isRunning() bool { return r.Own.IsRunning || r.AtPeer.IsRunning }

// A Store is a host's state directory.
type Store string

// Path returns the file of a handoff.
func (s Store) Path(id string) string { return filepath.Join(string(s), "scripts", id+".json") }

// Save replaces a handoff's record.
func (s Store) Save(record Record) error { return durable.Save(s.Path(record.ID), record) }

// Load fails with fs.ErrNotExist for a handoff that has met no script.
func (s Store) Load(id string) (Record, error) { return durable.Load[Record](s.Path(id)) }

// List returns the records that can be read, oldest first, with the errors of the others.
func (s Store) List() ([]Record, error) {
	records, err := durable.LoadAll[Record](s.Path("*"))
	slices.SortFunc(records, func(a, b Record) int { return a.Started.Compare(b.Started) })
	return records, err
}

// Prune keeps the latest maxRecords.
func (s Store) Prune() error {
	records, err := s.List()
	for _, old := range records[:max(0, len(records)-maxRecords)] {
		err = errors.Join(err, durable.Remove(s.Path(old.ID)))
	}
	return err
}

// NoteRestart is for a daemon that starts. What an earlier one was waiting for, none will hear of.
func (s Store) NoteRestart() error {
	records, err := s.List()
	for _, record := range records {
		if !record.isRunning() {
			continue
		}
		record.Own.giveUp("the daemon was stopped while event scripts ran, so some may not have run")
		record.AtPeer.giveUp(NotHeard)
		err = errors.Join(err, s.Save(record))
	}
	return err
}

// NotHeard stands for the failures of a peer that has not said how its scripts ended.
const NotHeard = "event scripts ran, and this host has not heard how they ended; run `handoff doctor` there"

func (r *Result) giveUp(failure string) {
	if r.IsRunning {
		r.IsRunning = false
		r.Failures = append(r.Failures, failure)
	}
}

// Warnings returns what an operator must know of a handoff's scripts so far.
func (s Store) Warnings(id string) []string {
	record, err := s.Load(id)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return []string{"it is not known how the event scripts ended: " + err.Error()}
	case record.isRunning():
		return append(record.Failures(), "event scripts are still running; `handoff report "+id+"` will say if one fails")
	}
	return record.Failures()
}

// Await gives the scripts of a handoff that has ended a minute to end too, on both hosts.
func (s Store) Await(ctx context.Context, id string) {
	ctx, cancel := context.WithTimeout(ctx, awaitLimit)
	defer cancel()
	for {
		if record, err := s.Load(id); err != nil || !record.isRunning() {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(lookEvery):
		}
	}
}
