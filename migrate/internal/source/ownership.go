package source

import (
	"context"
	"errors"
	"sync"
	"time"

	"handoff/internal/ownership"
	"handoff/migrate/commit"
)

var errMoveNotOver = errors.New("an earlier `handoff move` of this guest has yet to put back its autostart and snapshots; " +
	"see `handoff status`")

// A tenure is a transfer's right to its guest, and to let that go.
type tenure struct {
	// job is nil unless the daemon's own move holds the guest's lock. Otherwise lock is the transfer's.
	job  *Job
	lock *ownership.Lock

	// committing orders an abort and the commit, so that only one of them succeeds.
	committing  sync.Mutex
	isCommitted bool
}

// own fails unless the guest is this host's to send, and nothing else is moving it.
func (t *transfer) own(uuid string, isStopped bool) (err error) {
	ctx, guests := t.tasks.ctx, t.host.Guests()
	if t.job == nil {
		t.lock, err = guests.Lock(ctx, uuid, ownership.LockPatience)
		if err != nil {
			return err
		}
	}
	if err := t.host.CheckDeparture(ctx, uuid, isStopped); err != nil {
		return err
	}
	record, err := guests.Load(uuid)
	if err == nil && record.Move != nil && t.job == nil {
		return errMoveNotOver
	}
	return err
}

// abortUnlessCommitted returns nil only if the guest is sure to stay.
func (t *transfer) abortUnlessCommitted(cause error) error {
	t.committing.Lock()
	defer t.committing.Unlock()
	if t.isCommitted {
		return errTooLate
	}
	return t.abort(cause)
}

// refuseAborts comes just before the step that lets the guest go. It fails if an abort came first.
func (t *transfer) refuseAborts() error {
	t.committing.Lock()
	defer t.committing.Unlock()
	if t.tasks.ctx.Err() != nil {
		return context.Cause(t.tasks.ctx)
	}
	t.isCommitted = true
	return nil
}

// noteWhereabouts keeps in the guest's record what the journal is about to forget.
func (s *Settlement) noteWhereabouts(outcome commit.Outcome) error {
	if outcome == commit.Stay && !s.record.State.Offered {
		return nil
	}
	return s.host.Guests().Edit(s.UUID, func(record *ownership.Record) {
		isNoted := record.Departure != nil && record.Departure.Handoff == s.ID
		switch {
		case outcome == commit.Stay && isNoted:
			record.Departure = nil // An operator has given up on the destination.
		case outcome == commit.Move && !isNoted:
			record.Name = s.Domain
			record.Departure = &ownership.Departure{Peer: s.Other(), Time: time.Now(), Handoff: s.ID, Undefines: s.record.Undefines}
		}
	})
}
