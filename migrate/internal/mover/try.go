package mover

import (
	"errors"
	"slices"
	"strings"

	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/preflight"
	"handoff/migrate/internal/protocol"
)

// NewTry returns a try at a job, to the peer of that name.
func (s *Service) NewTry(ordered control.Job, peer string) jobs.Try {
	call := control.MoveJob{
		ID: journal.NewID(), Domain: ordered.UUID, Peer: peer, KeepsSource: ordered.KeepsSource, Trims: ordered.Trims,
	}
	if ordered.UUID == "" {
		call.Domain = ordered.Name
	}
	if ordered.IsInDoubt {
		return &review{service: s, ordered: ordered, result: newMove(call)}
	}
	j := s.newJob(call)
	j.isRepeat = ordered.Tries > 0
	return try{j}
}

// A try implements jobs.Try.
type try struct{ *job }

func (t try) Stop(cause error) error { return t.abort(cause) }

func (t try) SetLimit(limit int64) {
	t.limit.Store(&limit)
	t.handoff.SetLimit(limit)
	if rounds := t.rounds.Load(); rounds != nil {
		rounds.SetLimit(limit)
	}
}

func (t try) Transfer() *control.Transfer {
	transfer, rounds := t.handoff.Progress(), t.rounds.Load()
	if t.isTrimming.Load() {
		transfer = &control.Transfer{Phase: control.Trimming}
	}
	switch {
	case rounds == nil:
	case transfer == nil:
		return rounds.Transfer()
	default:
		transfer.SentBytes += rounds.SentBytes()
	}
	return transfer
}

func (t try) Run() jobs.Result {
	t.run()
	result := resultOf(t.result, t.classify())
	if hadFastLink(t.ending.Report) {
		result.AtOnce = t.host.Settings().MaxHandoffs
	}
	return result
}

func resultOf(move control.Move, ending jobs.Ending) jobs.Result {
	return jobs.Result{
		Ending: ending, Problem: strings.Join(move.Reasons, "; "), Warnings: move.Warnings,
		SentBytes: move.SentBytes, Handoff: move.Handoff, Move: &move,
	}
}

func (j *job) classify() jobs.Ending {
	obstacles, hasObstacles := errors.AsType[plan.Obstacles](j.cause)
	switch {
	case j.result.Outcome == control.Moved:
		return jobs.Succeeded
	case j.isInDoubt():
		return jobs.InDoubt
	case j.result.Outcome == control.Unsettled:
		return jobs.Refused // The guest is there, and needs its operator.
	case isAbort(j.cause):
		return jobs.Aborted
	case protocol.IsDistrust(j.cause) || slices.ContainsFunc(obstacles, isLasting):
		return jobs.Refused
	case hasObstacles || !isLasting(j.cause.Error()):
		return jobs.MayPass
	case j.result.IsElsewhere:
		return jobs.Refused
	case !j.hasAskedToSend || j.ending.HasSent || protocol.IsLinkFailure(j.cause):
		return jobs.MayPass
	}
	// libvirt, the peer or an event script has turned the migration down.
	return jobs.Refused
}

// These go by the words, since they are all that comes from libvirt or the peer.

func isAbort(cause error) bool {
	return mentions(cause.Error(), local.ErrAborted, errAbortedThroughLibvirt, errors.New("operation aborted"))
}

// isLasting is false of an obstacle that goes away by itself, on either host.
func isLasting(obstacle string) bool {
	return !mentions(obstacle,
		ownership.ErrLocked, ownership.ErrHasOverlays, journal.ErrUnsettled, preflight.ErrBusy,
		virt.ErrLost, virt.ErrSilent, virt.ErrDown)
}

func mentions(text string, causes ...error) bool {
	return slices.ContainsFunc(causes, func(cause error) bool { return strings.Contains(text, cause.Error()) })
}

// A review finds out what has become of a try whose end nobody saw. It changes nothing.
type review struct {
	service *Service
	ordered control.Job
	result  control.Move
}

func (*review) Stop(error) error {
	return errors.New("it is not known yet whether the guest has moved")
}
func (*review) SetLimit(int64)              {}
func (*review) Transfer() *control.Transfer { return nil }

func (r *review) Run() jobs.Result {
	host, uuid := r.service.host, r.ordered.UUID
	r.result.Domain = r.ordered.Name
	// The guest's record says where it went before its handoff leaves the journal.
	isUnsettled := host.Journal().MayHaveLeft(uuid)
	record, err := host.Guests().Load(uuid)
	went := record.Departure
	switch {
	case isUnsettled || err != nil:
		return r.end(control.Unsettled, jobs.InDoubt, "the hosts have yet to settle its handoff; "+whereToLook)
	case went == nil && r.hasLeftOnce():
		return r.end(control.Stayed, jobs.Refused, "the guest has moved, and has come back since")
	case went == nil || went.Handoff == "" || went.Time.Before(r.ordered.Started):
		return r.end(control.Stayed, jobs.MayPass, "its handoff was cut short, as by a restart of a daemon")
	}
	if peer := went.Peer.NameIn(host.Settings().Config); peer != r.result.Peer {
		r.result.IsElsewhere = true
		return r.end(control.Stayed, jobs.Refused, "another migration has taken it to "+peer)
	}
	if problem := r.service.problemThere(r.result.Peer, uuid, went.WasShutOff); problem != "" {
		return r.end(control.Unsettled, jobs.Refused, problem)
	}
	r.result.Outcome = control.Moved
	result := resultOf(r.result, jobs.Succeeded)
	result.Handoff = went.Handoff
	return result
}

func (r *review) hasLeftOnce() bool {
	history, _ := r.service.host.History().History() // What cannot be read shows no move.
	return slices.ContainsFunc(history, func(past control.Job) bool {
		isMove := past.Kind == control.MoveKind && past.Direction == control.Outgoing && past.State == control.JobDone
		return isMove && past.UUID == r.ordered.UUID && past.Started.After(r.ordered.Started)
	})
}

func (r *review) end(outcome control.MoveOutcome, ending jobs.Ending, reason string) jobs.Result {
	r.result.Outcome, r.result.Reasons = outcome, []string{reason}
	return resultOf(r.result, ending)
}
