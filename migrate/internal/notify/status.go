// Package notify tells operators how one handoff goes, on one host: through `handoff status`,
// the log, and their event scripts.
package notify

import (
	"slices"
	"sync"

	"github.com/sirupsen/logrus"

	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/protocol"
)

// A Status is how a handoff shows in `handoff status`. Its lock is never held for long,
// unlike those of the state machines.
type Status struct {
	Log logrus.FieldLogger

	mu      sync.Mutex
	current control.Handoff
	// session is nil unless the handoff has one.
	session *link.Session
}

// NewStatus returns the status of a handoff that is being prepared.
func NewStatus(h journal.Handoff, direction control.Direction, log logrus.FieldLogger) *Status {
	return &Status{Log: h.Logger(log), current: control.Handoff{
		ID: h.ID, Domain: h.Domain, UUID: h.UUID, Peer: h.Peer, Started: h.Started,
		Direction: direction, Phase: control.Preparing,
	}}
}

// Update changes the status.
func (s *Status) Update(change func(*control.Handoff)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.current)
}

// Read returns the status as it is now.
func (s *Status) Read() control.Handoff {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := s.current
	if s.session == nil {
		return status
	}
	status.LinkDown = protocol.OutageOf(s.session)
	if status.LinkDown != nil {
		status.Bandwidth, status.SecondsLeft = 0, 0
	}
	if status.Direction == control.Incoming {
		status.SentBytes = link.BulkReceived(s.session)
	}
	return status
}

// FollowLink has the status and the log say when a session's link is down.
func (s *Status) FollowLink(session *link.Session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.session = session
	go protocol.LogOutages(session, s.Log)
}

// Advance never goes back to an earlier phase, as events may be seen out of order.
func (s *Status) Advance(phase control.Phase) {
	order := control.Phases()
	s.Update(func(h *control.Handoff) {
		if slices.Index(order, phase) > slices.Index(order, h.Phase) {
			h.Phase = phase
			s.Log.WithField("phase", phase).Info("handoff goes on")
		}
	})
}

// Warn logs a warning, and keeps it for the status and the report.
func (s *Status) Warn(warning string) {
	s.Log.WithField("warning", warning).Warn("handoff needs attention")
	s.Update(func(h *control.Handoff) { h.Warnings = append(h.Warnings, warning) })
}

// SetProblem records why a handoff is not yet settled, and logs each new reason once.
func (s *Status) SetProblem(problem error, outcomeUnknown bool) {
	s.Update(func(h *control.Handoff) {
		h.Phase = control.Settling
		if outcomeUnknown {
			h.Phase = control.Unknown
		}
		if h.Problem != problem.Error() {
			h.Problem = problem.Error()
			s.Log.WithError(problem).Warn("handoff is not settled yet")
		}
	})
}
