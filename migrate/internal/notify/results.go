package notify

import (
	"context"
	"os"
	"time"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/scriptlog"
	"handoff/internal/syncx"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
)

const (
	askEvery = 250 * time.Millisecond
	// askLimit is for all of the destination's scripts, whose number and event_timeout the source does not know.
	askLimit = 15 * time.Minute
)

// hasScripts reports whether this host has event scripts. One that has none writes no records of them.
func hasScripts() bool {
	entries, _ := os.ReadDir(config.EventsDir) // If it cannot be read, running the scripts says so.
	return len(entries) > 0
}

// failuresOf has a line for each script that failed.
func failuresOf(event control.EventName, err error) (failures []string) {
	switch err := err.(type) { //nolint:errorlint // Only the outermost error lists the scripts.
	case nil:
	case interface{ Unwrap() []error }:
		for _, each := range err.Unwrap() {
			failures = append(failures, failuresOf(event, each)...)
		}
	default:
		failures = []string{"at " + string(event) + ", " + err.Error()}
	}
	return failures
}

// note changes the handoff's record, which an earlier daemon may have begun.
func (s *Scripts) note(change func(*scriptlog.Entry)) {
	s.noting.Lock()
	defer s.noting.Unlock()
	store, h := scriptlog.Store(s.host.StateDir), s.handoff
	record, err := store.Load(h.ID)
	if err != nil {
		record = scriptlog.Entry{ID: h.ID, Domain: h.Domain, UUID: h.UUID, Peer: h.Peer, Started: h.Started}
	}
	change(&record)
	if err := store.Save(record); err != nil {
		h.Logger(s.host.Log).WithError(err).Warn("could not note how the event scripts went")
	}
}

// ResultFor answers a peer that asks about this host's scripts. It returns nil if none has run for that handoff.
func ResultFor(host *local.Host, peer, id string) *scriptlog.Result {
	if !journal.IsID(id) {
		return nil
	}
	record, err := scriptlog.Store(host.StateDir).Load(id)
	if err != nil || record.Peer != peer {
		return nil
	}
	return &record.Own
}

// HearPeer takes what the destination said of its scripts as it settled, if anything. It follows them to their end.
func (s *Scripts) HearPeer(result *scriptlog.Result) {
	if result == nil {
		return
	}
	s.note(func(record *scriptlog.Entry) { record.AtPeer = *result })
	if result.IsRunning {
		go s.followPeer(*result)
	}
}

func (s *Scripts) followPeer(result scriptlog.Result) {
	ctx, cancel := context.WithTimeout(s.host.Lifetime, askLimit)
	defer cancel()
	for result.IsRunning && ctx.Err() == nil {
		if err := s.askPeer(ctx, &result); err != nil {
			syncx.Sleep(ctx, 4*askEvery)
		}
	}
	if result.IsRunning {
		result = scriptlog.Result{Failures: append(result.Failures, scriptlog.NotHeard)}
	}
	for _, failure := range result.Failures {
		s.handoff.Logger(s.host.Log).WithField("failure", failure).Warn("an event script failed at the destination")
	}
	s.note(func(record *scriptlog.Entry) { record.AtPeer = result })
	s.prune()
}

// askPeer brings result up to date, until the scripts or the session end.
func (s *Scripts) askPeer(ctx context.Context, result *scriptlog.Result) error {
	client, err := protocol.Dial(ctx, s.host.Settings().Config, s.handoff.Peer)
	if err != nil {
		return err
	}
	defer client.Close()
	for {
		reply, err := client.Call(ctx, protocol.Request{ScriptsOf: &s.handoff.ID})
		if err != nil {
			return err
		}
		if reply.Scripts == nil {
			reply.Scripts = &scriptlog.Result{Failures: []string{scriptlog.NotHeard}}
		}
		*result = *reply.Scripts
		if !result.IsRunning {
			return nil
		}
		syncx.Sleep(ctx, askEvery)
	}
}

func (s *Scripts) prune() {
	if err := scriptlog.Store(s.host.StateDir).Prune(); err != nil {
		s.host.Log.WithError(err).Warn("could not remove old records of event scripts")
	}
}
