package destination

import (
	"errors"
	"time"

	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/link"
	"handoff/migrate/commit"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
)

// This file is how operators here see what a peer sends: in the status, and in the history.

// listPresend shows a warming or a push as a job, until end is called with the session's error.
func (s *session) listPresend(request *protocol.PresendRequest) (end func(error)) {
	host, session := s.service.host, s.link.Session
	arrival := &jobs.Arrival{
		Order: control.JobOrder{
			ID: jobs.NewID(), Kind: control.PushKind, Name: request.Name, UUID: request.UUID, Peer: s.link.peer,
		},
		Stop: s.presend.Stop,
		Transfer: func() control.Transfer {
			return control.Transfer{
				Phase: control.Copying, SentBytes: link.BulkReceived(session), LinkDown: protocol.OutageOf(session),
			}
		},
	}
	if request.UUID != "" {
		arrival.Order.Kind = control.WarmKind
	}
	go protocol.LogOutages(session, host.Log.WithField("job", arrival.Order.ID))
	unlist := host.Arrivals.Add(arrival, host.History(), host.Log)
	return func(cause error) {
		switch {
		case s.presend.IsComplete():
			unlist(control.JobDone, nil)
		case errors.Is(cause, link.ErrClosed):
			unlist(control.JobFailed, errors.New("the source has stopped sending; `handoff history` there says why"))
		case errors.Is(cause, local.ErrAborted):
			unlist(control.JobAborted, cause)
		default:
			unlist(control.JobFailed, cause)
		}
	}
}

// remember adds a handoff that is about to be settled to the history.
func (s *Settlement) remember() {
	problem := ""
	if s.machine.Outcome != commit.Move {
		problem = "the guest was kept at the source"
		if cause := s.Scripts.Cause(); cause != nil {
			problem = cause.Error()
		}
	}
	s.Remember(s.Status().SentBytes, time.Now(), problem)
}
