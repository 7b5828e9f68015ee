package jobs

import (
	"errors"
	"slices"
	"time"

	"handoff/internal/control"
)

const (
	firstWait   = 2 * time.Second
	longestWait = 2 * time.Minute
	// A job that is tried for days keeps only the latest of its warnings and handoffs.
	mostKept = 100
)

// A Result is how a try has ended.
type Result struct {
	Ending Ending
	// Problem is "" after a success.
	Problem   string
	Warnings  []string
	SentBytes int64
	// Handoff is the ID of the one that a move has begun, or "".
	Handoff string
	Move    *control.Move
	Receipt *control.Receipt
	// AtOnce is how many jobs the link has shown room for, or 0.
	AtOnce int
}

// An Ending says whether another try could do better.
type Ending int

// The endings of a try.
const (
	Succeeded Ending = iota
	// MayPass is a failure that is not the job's own fault, as of the link or a daemon.
	MayPass
	Refused
	// Aborted means by any operator, on either host or through libvirt.
	Aborted
	// InDoubt means that the hosts have yet to settle where the guest is.
	InDoubt
	// Gone means that the guest which is being kept warm no longer runs here.
	Gone
)

// A Refusal is a Try that is refused at once.
type Refusal struct{ Cause error }

// Run implements Try.
func (r Refusal) Run() Result { return Result{Ending: Refused, Problem: r.Cause.Error()} }

// Stop implements Try.
func (Refusal) Stop(error) error { return nil }

// SetLimit implements Try.
func (Refusal) SetLimit(int64) {}

// Transfer implements Try.
func (Refusal) Transfer() *control.Transfer { return nil }

func seconds(count float64) time.Duration { return time.Duration(count * float64(time.Second)) }

func (r *Runner) conclude(j *job, result Result, length time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	stopCause := j.stopCause
	j.try, j.stopCause = nil, nil
	if r.ctx.Err() != nil && result.Ending != Aborted {
		return // The next daemon, or its command, takes it up as it was.
	}
	j.note(result)
	if stopCause != nil && result.Ending != Succeeded {
		j.Problem = stopCause.Error()
	}
	for _, other := range r.inBatch(j.Batch) {
		other.atOnce = max(other.atOnce, result.AtOnce)
	}
	// A try that has lasted did work, so its failure is a new one.
	if length > longestWait {
		j.wait = 0
	}
	r.enter(j, j.stateAfter(result.Ending, stopCause))
}

func (j *job) note(result Result) {
	j.IsInDoubt = result.Ending == InDoubt
	j.Problem = result.Problem
	j.SentBytes += result.SentBytes
	j.Warnings = keepLatest(j.Warnings, result.Warnings...)
	j.Move = result.Move
	// A verification that was cut short does not begin again. The next round compares what it has left.
	j.IsToVerify = j.asksToVerify
	if result.Handoff != "" {
		j.Handoffs = keepLatest(j.Handoffs, result.Handoff)
	}
	if result.Ending == Succeeded {
		j.Successes++
		j.Receipt = result.Receipt
	}
}

// keepLatest leaves the old list as it is, since copies of the job share it.
func keepLatest(old []string, added ...string) []string {
	all := slices.Clone(old)
	for _, text := range added {
		if !slices.Contains(all, text) {
			all = append(all, text)
		}
	}
	return all[max(0, len(all)-mostKept):]
}

func (j *job) stateAfter(ending Ending, stopCause error) control.JobState {
	repeats := j.EverySeconds > 0
	switch {
	case ending == Succeeded && !repeats:
		return control.JobDone
	case ending == InDoubt && j.IsLasting():
		return j.waitLonger()
	case ending == InDoubt:
		return control.JobFailed
	case errors.Is(stopCause, ErrPaused):
		j.Problem = ""
		return control.JobPaused
	case stopCause != nil || ending == Aborted:
		return control.JobAborted
	case ending == Gone && repeats && j.Tries > 1:
		j.Problem = ""
		return control.JobDone
	case ending == Succeeded && j.Kind == control.ReplicaKind:
		j.wait = 0
		// Its rounds begin so often, however long each takes.
		return j.waitFor(seconds(j.EverySeconds) - time.Since(j.Receipt.Point))
	case ending == Succeeded:
		return j.waitFor(seconds(j.EverySeconds))
	}
	return j.stateAfterFailure(ending)
}

func (j *job) stateAfterFailure(ending Ending) control.JobState {
	j.Failures++
	if j.Kind == control.ReplicaKind && ending == MayPass {
		j.waitLonger()
		return j.waitFor(min(j.wait, seconds(j.EverySeconds)))
	}
	if j.EverySeconds > 0 && ending != Gone {
		return j.waitFor(seconds(j.EverySeconds))
	}
	if ending == MayPass && time.Now().Before(j.graceUntil) {
		return j.waitLonger()
	}
	if ending != MayPass || j.RetrySeconds == 0 {
		return control.JobFailed
	}
	if j.RetryUntil.IsZero() {
		j.RetryUntil = time.Now().Add(seconds(j.RetrySeconds))
	}
	if !time.Now().Before(j.RetryUntil) {
		return control.JobFailed
	}
	j.waitLonger()
	return j.waitFor(min(j.wait, time.Until(j.RetryUntil)))
}

func (j *job) waitLonger() control.JobState {
	j.wait = min(max(2*j.wait, firstWait), longestWait)
	return j.waitFor(j.wait)
}

func (j *job) waitFor(wait time.Duration) control.JobState {
	j.NextTry = time.Now().Add(wait)
	return control.JobWaiting
}
