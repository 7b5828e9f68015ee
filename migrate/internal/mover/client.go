package mover

import (
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/scriptlog"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/journal"
)

const abortEvery = 200 * time.Millisecond

// A Client has the daemon move guests.
type Client struct {
	Daemon   control.Client
	StateDir string
}

// Move returns once the job has ended. The end of ctx aborts it, unless that is too late.
func (c Client) Move(ctx context.Context, job control.MoveJob) control.Move {
	move := newMove(job)
	if ctx.Err() != nil {
		move.Reasons = []string{errInterrupted.Error()}
		return move
	}
	job.ID = journal.NewID()
	ended := make(chan struct{})
	defer close(ended)
	defer context.AfterFunc(ctx, func() { c.keepAborting(job.ID, ended) })()
	answer, err := c.Daemon.RunMove(job)
	if err == nil {
		answer.Warnings = append(answer.Warnings, c.awaitScripts(ctx, answer.Handoff)...)
		return answer
	}
	if errors.Is(err, control.ErrNoAnswer) && !c.hasStayed(job.Domain) {
		move.Outcome = control.Unsettled
		err = fmt.Errorf("%w; once it runs again, %s", err, whereToLook)
	}
	move.Reasons = []string{err.Error()}
	return move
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

// keepAborting repeats itself, since the daemon may not have heard of the job yet.
func (c Client) keepAborting(id string, ended <-chan struct{}) {
	for c.Daemon.Abort(control.AbortCall{Handoff: id}) != nil {
		select {
		case <-time.After(abortEvery):
		case <-ended:
			return
		}
	}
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
