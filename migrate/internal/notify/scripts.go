package notify

import (
	"context"
	"fmt"
	"sync"
	"time"

	"handoff/internal/control"
	"handoff/internal/scriptlog"
	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
)

// Scripts runs the event scripts for one handoff, in the order of its events. Only Start
// waits for them.
type Scripts struct {
	host    *local.Host
	handoff journal.Handoff
	side    commit.Outcome

	noting sync.Mutex // held while the handoff's record changes

	mu       sync.Mutex
	previous chan struct{} // closed once the scripts of the latest event have ended
	cause    error
	ended    bool
}

// NewScripts takes the side of this host: commit.Stay for the source, or commit.Move.
func NewScripts(host *local.Host, handoff journal.Handoff, side commit.Outcome) *Scripts {
	return &Scripts{host: host, handoff: handoff, side: side}
}

func (s *Scripts) event(name control.EventName) control.Event {
	h := s.handoff
	return control.Event{
		Version: control.EventVersion, Event: name, Side: string(s.side), Time: time.Now(),
		ID: h.ID, Domain: h.Domain, UUID: h.UUID, Peer: h.Peer, Started: h.Started,
	}
}

// Start fails if a script vetoes the handoff.
func (s *Scripts) Start(ctx context.Context) error {
	if err := s.host.Announce(ctx, s.event(control.Start)); err != nil {
		return fmt.Errorf("vetoed by %w", err)
	}
	return nil
}

// Switchover announces that the guest has paused.
func (s *Scripts) Switchover() { s.announce(control.Switchover) }

// SetCause notes why the transfer ended, for the event of its failure.
func (s *Scripts) SetCause(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cause = cause
}

// Cause returns what SetCause was given, or nil.
func (s *Scripts) Cause() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.cause
}

// End announces the outcome. No event follows it.
func (s *Scripts) End(outcome commit.Outcome) {
	if outcome == commit.Move {
		s.announce(control.Completion)
	} else {
		s.announce(control.Failure)
	}
}

func (s *Scripts) announce(name control.EventName) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended {
		return
	}
	s.ended = name != control.Switchover
	event := s.event(name)
	if name == control.Failure {
		event.Error = "the daemon was restarted"
		if s.cause != nil {
			event.Error = s.cause.Error()
		}
	}
	// A command that sees the handoff end waits for its scripts, so they are marked as running before that.
	isAwaited := s.ended && hasScripts()
	if isAwaited {
		s.note(func(record *scriptlog.Entry) { record.Own.IsRunning = true })
	}
	previous, done := s.previous, make(chan struct{})
	s.previous = done
	go func() {
		defer close(done)
		if previous != nil {
			<-previous
		}
		s.run(event)
		if isAwaited {
			s.note(func(record *scriptlog.Entry) { record.Own.IsRunning = false })
			s.prune()
		}
	}()
}

func (s *Scripts) run(event control.Event) {
	err := s.host.Announce(s.host.Lifetime, event)
	if err == nil {
		return
	}
	s.handoff.Logger(s.host.Log).WithField("event", event.Event).WithError(err).Warn("an event script failed")
	s.note(func(record *scriptlog.Entry) {
		record.Own.Failures = append(record.Own.Failures, failuresOf(event.Event, err)...)
	})
}
