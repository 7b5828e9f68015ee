package source

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"handoff/internal/control"
	"handoff/migrate/commit"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/source/phase"
	"handoff/migrate/rpc"
)

// ErrHungUp is the cause of a transfer that its caller has left.
var ErrHungUp = errors.New("libvirt or virsh closed its connection")

// A Job ties a `handoff move` to its transfer. The move holds the guest's lock already, so the transfer takes none.
type Job struct {
	id      string
	service *Service
	// settlement is nil until the handoff has begun.
	settlement atomic.Pointer[Settlement]
	// limit is nil unless the operator has given the move a bandwidth.
	limit atomic.Pointer[int64]
	// point is nil unless the guest moves by its replica.
	point atomic.Pointer[local.Point]

	mu sync.Mutex
	// abortCause is set once no transfer may begin.
	abortCause error
	// hangUp ends the connection that is about to begin the transfer.
	hangUp   context.CancelCauseFunc
	transfer *Transfer
}

// Expect lets a migration whose URI has this ID go ahead, until End.
func (s *Service) Expect(id string) *Job {
	job := &Job{id: id, service: s}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.jobs[id] = job
	return job
}

// FindJob returns the job whose ID is in a URI.
func (s *Service) FindJob(id string) (*Job, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if job := s.jobs[id]; job != nil {
		return job, nil
	}
	return nil, errors.New("the move that began this migration has ended")
}

// Connect has an abort call hangUp, until there is a transfer. It fails if the job has been aborted already.
func (j *Job) Connect(hangUp context.CancelCauseFunc) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.hangUp = hangUp
	return j.abortCause
}

func (j *Job) attach(t *Transfer) {
	j.mu.Lock()
	defer j.mu.Unlock()
	t.job = j
	j.transfer = t
	if j.abortCause != nil {
		t.tasks.Cancel(j.abortCause)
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

// SetLimit replaces the configured bandwidth. It takes bytes a second, or 0 for no limit.
func (j *Job) SetLimit(limit int64) { j.limit.Store(&limit) }

// UsePoint comes before the transfer begins.
func (j *Job) UsePoint(point local.Point) { j.point.Store(&point) }

// point returns nil unless the guest moves by its replica.
func (t *Transfer) point() *local.Point {
	if t.job == nil {
		return nil
	}
	return t.job.point.Load()
}

// Progress returns nil until the handoff has begun.
func (j *Job) Progress() *control.Transfer {
	settlement := j.settlement.Load()
	if settlement == nil {
		return nil
	}
	return new(settlement.Status().Transfer())
}

// End is for when libvirt has returned. It gives the handoff a while to settle.
func (j *Job) End(ctx context.Context) local.Ending {
	j.service.mu.Lock()
	delete(j.service.jobs, j.id)
	j.service.mu.Unlock()
	_ = j.Abort(ErrHungUp) // It is too late for that if the guest has moved.
	j.mu.Lock()
	t := j.transfer
	j.mu.Unlock()
	if t == nil {
		return local.Ending{Outcome: commit.Stay}
	}
	if err := t.reported.Wait(ctx); err != nil {
		return local.Ending{Problem: "the daemon is stopping"}
	}
	ending := local.Ending{Outcome: commit.Stay, Report: t.finalReport, HasSent: t.phases.Reached(phase.Queued)}
	if cause := t.tasks.Cause(); !errors.Is(cause, ErrHungUp) && !rpc.IsCancelled(cause) {
		ending.Cause = cause
	}
	if t.settlement == nil {
		return ending
	}
	if !t.hasMoved() { // Otherwise the report has waited as long.
		ctx, cancel := context.WithTimeout(ctx, t.settings.PausedTimeout.Duration)
		defer cancel()
		_ = t.settlement.restored.Wait(ctx) // The ending says how things stand.
	}
	if t.phases.Reached(phase.Offered) {
		ending.Outcome = t.settlement.knownOutcome()
	}
	ending.IsConfirmed = t.settlement.told.IsSet()
	status := t.settlement.Status()
	ending.Problem, ending.Report.Warnings = status.Problem, status.Warnings
	return ending
}
