package jobs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/internal/control"
)

const (
	reportEvery = 500 * time.Millisecond
	// retryEvery is how often a command repeats an abort, or looks for a daemon that is being restarted.
	retryEvery = 200 * time.Millisecond
)

// Follow starts jobs, and reports them whenever one changes, until all have ended. The end of ctx means that their
// command has gone.
func (r *Runner) Follow(ctx context.Context, call control.JobsCall, report func([]control.Job)) error {
	if call.AreStarted {
		return r.follow(ctx, r.findAgain(call.Orders), report)
	}
	r.mu.Lock()
	followed, err := r.start(call.Orders)
	r.mu.Unlock()
	if err != nil {
		return err
	}
	return r.follow(ctx, followed, report)
}

func (r *Runner) follow(ctx context.Context, followed []*job, report func([]control.Job)) error {
	defer r.release(followed)
	for {
		r.mu.Lock()
		records, changed := describeAll(followed), r.changed
		r.mu.Unlock()
		report(records)
		if !slices.ContainsFunc(records, isOpen) {
			return nil
		}
		select {
		case <-changed:
		case <-time.After(reportEvery):
		case <-ctx.Done():
			return nil // Nobody is left to hear of it.
		}
	}
}

func isOpen(j control.Job) bool { return !j.HasEnded() }

func (r *Runner) findAgain(orders []control.JobOrder) (found []*job) {
	r.mu.Lock()
	defer r.mu.Unlock()
	history, _ := r.store.History() // A job that cannot be found says so.
	for _, order := range orders {
		if i := slices.IndexFunc(r.open, func(j *job) bool { return j.ID == order.ID }); i >= 0 {
			found = append(found, r.open[i])
		} else if i := slices.IndexFunc(history, func(j control.Job) bool { return j.ID == order.ID }); i >= 0 {
			found = append(found, &job{Job: history[i]})
		} else {
			found = append(found, &job{Job: lost(order, "the daemon has no record of the job")})
		}
	}
	return found
}

// lost describes a job of which its command can learn no more.
func lost(order control.JobOrder, problem string) control.Job {
	return control.Job{
		JobOrder: order, Direction: control.Outgoing, State: control.JobFailed, Ended: time.Now(),
		Problem: problem, IsInDoubt: order.Kind == control.MoveKind,
	}
}

// A Service runs a command's jobs: the daemon, or a runner in the command itself.
type Service interface {
	FollowJobs(context.Context, control.JobsCall, func([]control.Job)) error
	Abort(control.AbortCall) error
}

// inProcess is the Service of a runner in a command.
type inProcess struct {
	runner *Runner
	jobs   []*job
}

// TakeOver has a command's own runner go on from the latest that the command has heard of its jobs, if anything.
func (r *Runner) TakeOver(orders []control.JobOrder, latest []control.Job) Service {
	if latest == nil {
		latest = newRecords(orders)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	own := inProcess{runner: r}
	for _, record := range latest {
		if record.State == control.JobPaused {
			record = lost(record.JobOrder, "the daemon has stopped while the job was paused") // Nothing could resume it here.
		}
		own.jobs = append(own.jobs, r.add(record))
	}
	return own
}

func (p inProcess) FollowJobs(ctx context.Context, _ control.JobsCall, report func([]control.Job)) error {
	return p.runner.follow(ctx, p.jobs, report)
}

func (p inProcess) Abort(call control.AbortCall) error { return p.runner.Abort(call.Handoff, nil) }

// Run has a service run the jobs of one batch, and returns the latest that it has heard of them. The end of ctx
// aborts them. Lasting jobs are followed through a restart of the daemon.
func Run(
	ctx context.Context, service Service, orders []control.JobOrder, report func([]control.Job),
) (latest []control.Job, err error) {
	if len(orders) == 0 {
		return nil, nil
	}
	ended := make(chan struct{})
	defer close(ended)
	defer context.AfterFunc(ctx, func() { keepAborting(service, orders[0].Batch, ended) })()
	call := control.JobsCall{Orders: orders}
	for {
		// An abort must be followed to its end, since it may come too late.
		err = service.FollowJobs(context.WithoutCancel(ctx), call, func(now []control.Job) {
			latest = now
			report(now)
		})
		isDown := errors.Is(err, control.ErrNoAnswer) || call.AreStarted && errors.Is(err, control.ErrNoDaemon)
		if !isDown || !orders[0].IsLasting() {
			return latest, err
		}
		call.AreStarted = true
		report(whileDown(latest))
		select {
		case <-time.After(retryEvery):
		case <-ctx.Done():
			return latest, fmt.Errorf("%w, so nothing is aborted: once it runs again, the job goes on until "+
				"`handoff abort` ends it", control.ErrNoAnswer)
		}
	}
}

func whileDown(latest []control.Job) []control.Job {
	shown := slices.Clone(latest)
	for i := range shown {
		if isOpen(shown[i]) {
			shown[i].State, shown[i].Transfer, shown[i].NextTry = control.JobWaiting, nil, time.Time{}
			shown[i].Problem = "this host's daemon is not running"
		}
	}
	return shown
}

// keepAborting repeats itself, since the daemon may not have heard of the jobs yet.
func keepAborting(service Service, batch string, ended <-chan struct{}) {
	for service.Abort(control.AbortCall{Handoff: batch}) != nil {
		select {
		case <-time.After(retryEvery):
		case <-ended:
			return
		}
	}
}
