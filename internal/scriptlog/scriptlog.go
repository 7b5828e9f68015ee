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
	// maxEntries is as many as there are reports.
	maxEntries = 1000
	// awaitLimit is twice what one script may take by default.
	awaitLimit = time.Minute
	lookEvery  = 50 * time.Millisecond
)

// A Result is how far one host has come with the scripts of one handoff.
type Result struct {
	IsRunning bool     `json:"running,omitempty"`
	Failures  []string `json:"failures,omitempty"`
}

// An Entry is what became of one handoff's scripts.
type Entry struct {
	ID      string    `json:"id"`
	Domain  string    `json:"domain"`
	UUID    string    `json:"uuid"`
	Peer    string    `json:"peer"`
	Started time.Time `json:"started"`
	Own     Result    `json:"own"`
	// AtPeer is known only at the source.
	AtPeer Result `json:"at_peer"`
}

// FormatVersion implements durable.Versioned.
func (Entry) FormatVersion() int { return 1 }

// Failures lists those of both hosts.
func (e Entry) Failures() []string {
	failures := slices.Clone(e.Own.Failures)
	for _, failure := range e.AtPeer.Failures {
		failures = append(failures, "on "+e.Peer+", "+failure)
	}
	return failures
}

func (e Entry) isRunning() bool { return e.Own.IsRunning || e.AtPeer.IsRunning }

// A Store is a host's state directory.
type Store string

// Path returns the file of a handoff.
func (s Store) Path(id string) string { return filepath.Join(string(s), "scripts", id+".json") }

// Save replaces a handoff's entry.
func (s Store) Save(entry Entry) error { return durable.Save(s.Path(entry.ID), entry) }

// Load fails with fs.ErrNotExist for a handoff that has met no script.
func (s Store) Load(id string) (Entry, error) { return durable.Load[Entry](s.Path(id)) }

// List returns the entries that can be read, oldest first, with the errors of the others.
func (s Store) List() ([]Entry, error) {
	entries, err := durable.LoadAll[Entry](s.Path("*"))
	slices.SortFunc(entries, func(a, b Entry) int { return a.Started.Compare(b.Started) })
	return entries, err
}

// Prune keeps the latest maxEntries.
func (s Store) Prune() error {
	entries, err := s.List()
	for _, old := range entries[:max(0, len(entries)-maxEntries)] {
		err = errors.Join(err, durable.Remove(s.Path(old.ID)))
	}
	return err
}

// NoteRestart is for a daemon that starts. It cannot learn how the scripts end that an earlier
// daemon was waiting for.
func (s Store) NoteRestart() error {
	entries, err := s.List()
	for _, entry := range entries {
		if !entry.isRunning() {
			continue
		}
		entry.Own.giveUp("the daemon was stopped while event scripts ran, so some may not have run")
		entry.AtPeer.giveUp(NotHeard)
		err = errors.Join(err, s.Save(entry))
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
	entry, err := s.Load(id)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return []string{"it is not known how the event scripts ended: " + err.Error()}
	case entry.isRunning():
		return append(entry.Failures(),
			"event scripts are still running; `handoff report "+id+"` will say if one fails")
	}
	return entry.Failures()
}

// Await gives the scripts of a handoff that has ended a minute to end too, on both hosts.
func (s Store) Await(ctx context.Context, id string) {
	ctx, cancel := context.WithTimeout(ctx, awaitLimit)
	defer cancel()
	for {
		if entry, err := s.Load(id); err != nil || !entry.isRunning() {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(lookEvery):
		}
	}
}
