package jobs

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"handoff/internal/control"
)

// ErrNoJob means that an operator's word names no job that is open.
var ErrNoJob = errors.New("no job")

// ErrPaused is the cause of what `handoff pause` has ended.
var ErrPaused = errors.New("an operator paused the job")

var errInDoubt = errors.New("it is not known yet whether the guest has moved; `handoff status` shows why")

// find needs the lock. Of a guest's jobs it prefers its move, which takes the link from the others. A
// replica comes last, since it has commands of its own.
func (r *Runner) find(key string) (*job, error) {
	matches := slices.DeleteFunc(slices.Clone(r.open), func(j *job) bool { return !j.describe().IsNamed(key) })
	moves := slices.DeleteFunc(slices.Clone(matches), func(j *job) bool { return j.Kind != control.MoveKind })
	others := slices.DeleteFunc(slices.Clone(matches), func(j *job) bool { return j.Kind == control.ReplicaKind })
	if len(moves) > 0 {
		matches = moves
	} else if len(others) > 0 {
		matches = others
	}
	switch len(matches) {
	case 0:
		return nil, fmt.Errorf("%w of this host's matches %q; `handoff status` shows the jobs, "+
			"and only the host that sends can change one", ErrNoJob, key)
	case 1:
		return matches[0], nil
	}
	var ids []string
	for _, j := range matches {
		ids = append(ids, fmt.Sprintf("%s (to %s)", j.ID, j.Peer))
	}
	return nil, fmt.Errorf("several jobs match %q, so give the ID of one: %s", key, strings.Join(ids, ", "))
}

// Change pauses or resumes a job, or gives it another bandwidth.
func (r *Runner) Change(change control.JobChange) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	j, err := r.find(change.Key)
	switch {
	case err != nil:
		return err
	case change.Pauses:
		defer r.awaitStop(j)
		return r.stop(j, ErrPaused)
	case change.Resumes:
		if change.Verifies {
			j.IsToVerify, j.asksToVerify = true, true
		}
		return r.resume(j)
	case change.Limit != nil:
		j.Limit = change.Limit
		if j.try != nil {
			j.try.SetLimit(inBytes(*j.Limit))
		}
		r.save(j)
	}
	return nil
}

// resume also cuts short the wait for a job's next try.
func (r *Runner) resume(j *job) error {
	if j.stopCause != nil {
		return errors.New("the job is still stopping; try again in a moment")
	}
	if j.State == control.JobPaused {
		j.RetryUntil = time.Time{}
	}
	if j.State != control.JobRunning {
		j.wait = 0
		r.enter(j, control.JobQueued)
	}
	return nil
}

// Wake has the jobs that repeat for a guest try at once, and so find that it has moved.
func (r *Runner) Wake(uuid string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, j := range r.open {
		isIdle := j.State == control.JobWaiting || j.State == control.JobPaused && j.Kind == control.ReplicaKind
		if j.UUID == uuid && j.EverySeconds > 0 && isIdle {
			r.enter(j, control.JobQueued)
		}
	}
}

// Abort ends the job that an operator names, or all of a batch. It returns nil only if no guest of theirs can move.
func (r *Runner) Abort(key string, cause error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if batch := r.inBatch(key); len(batch) > 0 && batch[0].Kind != control.ReplicaKind {
		var failures []error
		for _, j := range batch {
			failures = append(failures, r.stop(j, errInterrupted(j.Kind)))
		}
		return errors.Join(failures...)
	}
	j, err := r.find(key)
	if err != nil {
		return err
	}
	// Otherwise an abort that comes just after a move has failed would end the guest's protection.
	if j.Kind == control.ReplicaKind {
		return fmt.Errorf("%q has only its replica's job, which `handoff replica pause` and `remove` stop", key)
	}
	return r.stop(j, cause)
}

// End aborts the job with an ID, and returns once its try has ended.
func (r *Runner) End(id string, cause error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	j, err := r.find(id)
	if err != nil {
		return err
	}
	defer r.awaitStop(j)
	return r.stop(j, cause)
}

func errInterrupted(kind control.JobKind) error {
	if kind == control.WarmKind {
		return errors.New("the warming was interrupted")
	}
	return fmt.Errorf("the %s was interrupted", kind)
}

// stop needs the lock. A job that is running changes its state once its try has ended.
func (r *Runner) stop(j *job, cause error) error {
	pauses := errors.Is(cause, ErrPaused)
	switch {
	case j.IsInDoubt:
		return errInDoubt
	case j.stopCause != nil && (pauses || !errors.Is(j.stopCause, ErrPaused)):
		// It is stopping already, and only an abort can follow a pause.
	case j.try != nil:
		if err := j.try.Stop(cause); err != nil {
			return err
		}
		j.stopCause = cause
		r.save(j)
	case pauses:
		r.enter(j, control.JobPaused)
	default:
		j.Problem, j.Move = cause.Error(), nil
		r.enter(j, control.JobAborted)
	}
	if j.unstored != nil {
		return fmt.Errorf("the job is stopped, but may go on after a restart of the daemon: %w", j.unstored)
	}
	return nil
}

// release is for jobs whose command has gone. Only those go on that are lasting, or are moving a guest already.
func (r *Runner) release(all []*job) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, j := range all {
		isMoving := j.Kind == control.MoveKind && j.State == control.JobRunning
		if !j.HasEnded() && !j.IsLasting() && !isMoving {
			_ = r.stop(j, errors.New("its command has ended")) // Only a move can be too far on for that.
		}
	}
}

// awaitStop needs the lock. It returns once a job that has been stopped no longer uses the link, or after a while.
func (r *Runner) awaitStop(j *job) {
	const limit = 30 * time.Second
	timeout := time.After(limit)
	for isInTime := true; isInTime && j.stopCause != nil; {
		isInTime = r.awaitChange(timeout)
	}
}
