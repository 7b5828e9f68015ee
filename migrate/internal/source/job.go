package source

import (
	"context"
	"errors"
	"sync"
	"time"

	"handoff/internal/syncx"
	"handoff/migrate/commit"
	"handoff/migrate/internal/local"
	"handoff/migrate/rpc"
)

var errNoSuchJob = errors.New("the move that began this migration has ended")

// A Job is a move's link to its transfer. The move holds the guest's lock already, so the transfer takes none.
type Job struct {
	id      string
	service *Service

	mu sync.Mutex
	// abortCause is set once no transfer may begin.
	abortCause error
	// hangUp ends what is to begin the transfer, until that is there.
	hangUp   context.CancelCauseFunc
	transfer *transfer
}

// Expect lets a migration whose URI has this ID go ahead, until End.
func (s *Service) Expect(id string) *Job {
	job := &Job{id: id, service: s}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.jobs[id] = job
	return job
}

func (s *Service) findJob(id string) (*Job, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if job := s.jobs[id]; job != nil {
		return job, nil
	}
	return nil, errNoSuchJob
}

// connect lets an abort reach what dials the peer.
func (j *Job) connect(hangUp context.CancelCauseFunc) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.hangUp = hangUp
	return j.abortCause
}

func (j *Job) attach(t *transfer) {
	j.mu.Lock()
	defer j.mu.Unlock()
	t.job, j.transfer = j, t
	if j.abortCause != nil {
		t.tasks.cancel(j.abortCause)
	}
}

// Abort returns nil only if the guest is sure to stay.
func (j *Job) Abort(cause error) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.transfer != nil {
		return j.transfer.abortUnlessCommitted(cause)
	}
	j.abortCause = cause
	if j.hangUp != nil {
		j.hangUp(cause)
	}
	return nil
}

// End is for when libvirt has returned. It gives the handoff a while to settle.
func (j *Job) End(ctx context.Context) local.Ending {
	j.service.mu.Lock()
	delete(j.service.jobs, j.id)
	j.service.mu.Unlock()
	_ = j.Abort(errHungUp) // It is too late for that if the guest has moved.
	j.mu.Lock()
	t := j.transfer
	j.mu.Unlock()
	if t == nil {
		return local.Ending{Outcome: commit.Stay}
	}
	if err := t.reported.Wait(ctx); err != nil {
		return local.Ending{Problem: "the daemon is stopping"}
	}
	ending := local.Ending{Outcome: commit.Stay, Report: t.finalReport}
	if cause := context.Cause(t.tasks.ctx); !errors.Is(cause, errHungUp) && !rpc.IsCancelled(cause) {
		ending.Cause = cause
	}
	if t.settlement == nil {
		return ending
	}
	if !t.hasMoved() { // Otherwise the report has waited as long.
		awaitWithin(ctx, t.settlement.restored, t.settings.PausedTimeout.Duration)
	}
	if t.phases.reached(offered) {
		ending.Outcome = t.settlement.knownOutcome()
	}
	ending.IsConfirmed = t.settlement.told.IsSet()
	ending.Problem = t.settlement.Status().Problem
	return ending
}

func awaitWithin(ctx context.Context, event *syncx.Latch, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	_ = event.Wait(ctx) // The caller looks at how things stand.
}
