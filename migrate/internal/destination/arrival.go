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

// A receiver takes one try of a peer's job.
type receiver interface {
	Stop(cause error)
	IsComplete() bool
}

func orderOf(request *protocol.PresendRequest) control.JobOrder {
	if request.UUID == "" {
		return control.JobOrder{Kind: control.PushKind, Name: request.Name}
	}
	return control.JobOrder{Kind: control.WarmKind, Name: request.Name, UUID: request.UUID}
}

// listArrival shows a warming, a push or a round as a job, until end is called with the session's error.
func (s *session) listArrival(order control.JobOrder, receiver receiver) (end func(error)) {
	host, session := s.service.host, s.link.Session
	order.ID, order.Peer = jobs.NewID(), s.link.peer
	arrival := &jobs.Arrival{
		Order: order, Stop: receiver.Stop,
		Transfer: func() control.Transfer {
			return control.Transfer{
				Phase: control.Copying, SentBytes: link.BulkReceived(session), LinkDown: protocol.OutageOf(session),
			}
		},
	}
	go protocol.LogOutages(session, host.Log.WithField("job", arrival.Order.ID))
	unlist := host.Arrivals.Add(arrival, host.History(), host.Log)
	return func(cause error) {
		switch {
		case receiver.IsComplete():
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
