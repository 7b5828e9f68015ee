package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/ownership"
	"handoff/internal/scriptlog"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/journal"
)

// A Client has the daemon move guests.
type Client struct {
	Daemon   jobs.Service
	StateDir string
}

// Run returns once the jobs have ended, each with its Move. The end of ctx aborts them, unless that is too late.
func (c Client) Run(ctx context.Context, orders []control.JobOrder, report func([]control.Job)) (all []control.Job) {
	err := errors.New("the move was interrupted")
	if ctx.Err() == nil {
		all, err = jobs.Run(ctx, c.Daemon, orders, report)
	}
	if all == nil {
		for _, order := range orders {
			all = append(all, control.Job{JobOrder: order, Direction: control.Outgoing})
		}
	}
	for i := range all {
		job := &all[i]
		if !job.HasEnded() {
			c.giveUp(job, err)
		}
		job.Move = new(job.Outcome())
		job.Move.Warnings = append(job.Move.Warnings, c.awaitScripts(ctx, job.Move.Handoff)...)
	}
	return all
}

// giveUp is for a job of which the command will hear no more.
func (c Client) giveUp(job *control.Job, cause error) {
	// The next daemon goes on with a lasting job.
	job.IsInDoubt = errors.Is(cause, control.ErrNoAnswer) && (job.IsLasting() || !c.hasStayed(cmp.Or(job.UUID, job.Name)))
	if job.IsInDoubt {
		cause = fmt.Errorf("%w; once it runs again, %s", cause, whereToLook)
	}
	job.State, job.Ended, job.Problem, job.Move = control.JobFailed, time.Now(), cause.Error(), nil
	job.Move = new(job.Outcome())
	if record, err := ownership.Store(c.StateDir).Load(job.UUID); err == nil && !record.Inflated.IsZero() {
		job.Move.Warnings = []string{"its trim was cut short, so it may lack memory until the daemon runs again"}
	}
}

// awaitScripts returns what went wrong with a handoff's event scripts, which outlast its job.
func (c Client) awaitScripts(ctx context.Context, id string) []string {
	if id == "" {
		return nil
	}
	scripts := scriptlog.Store(c.StateDir)
	scripts.Await(ctx, id)
	return scripts.Warnings(id)
}

// hasStayed is for a job whose daemon has died. If the records show no offer by then, there will be none.
func (c Client) hasStayed(key string) bool {
	ctx, guests := context.Background(), ownership.Store(c.StateDir)
	found, err := realLibvirt{}.find(ctx, key)
	if err != nil && (!domxml.IsUUID(key) || isGone(err)) {
		return false
	} else if err != nil {
		found.uuid = key
	}
	lock, err := guests.Lock(ctx, found.uuid, ownership.LockTimeout)
	if err != nil {
		return false
	}
	defer lock.Release()
	if journal.Journal(c.StateDir).CheckStart(found.uuid) != nil {
		return false
	}
	record, err := guests.Load(found.uuid)
	return err == nil && record.Departure == nil
}
