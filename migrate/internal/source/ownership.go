package source

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"handoff/internal/ownership"
	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/source/phase"
)

var (
	errMoveNotOver = errors.New("an earlier `handoff move` of this guest has yet to put back its autostart and " +
		"snapshots; see `handoff status`")
	errTooLate = errors.New("it is too late to abort the handoff; `handoff status` shows how it ends")
)

// guestLocks keep other moves away from a transfer's guest, and aborts away from its commit.
type guestLocks struct {
	// job is nil unless the daemon's own move holds the guest's lock. Otherwise lock is the transfer's.
	job  *Job
	lock *ownership.Lock

	// committing orders an abort and the commit, so that only one of them succeeds.
	committing  sync.Mutex
	isCommitted bool
}

// own fails unless the guest is this host's to send, and nothing else is moving it.
func (t *Transfer) own(uuid string, isStopped bool) (err error) {
	ctx, guests := t.tasks.Context(), t.host.Guests()
	if t.job == nil {
		t.lock, err = guests.Lock(ctx, uuid, ownership.LockTimeout)
		if err != nil {
			return err
		}
	}
	if err := t.host.CheckDeparture(ctx, uuid, isStopped); err != nil {
		return err
	}
	record, err := guests.Load(uuid)
	switch {
	case err != nil || t.job != nil:
		return err
	case record.Move != nil:
		return errMoveNotOver
	}
	return cmp.Or(record.CheckDeflated(), record.CheckNoOverlays())
}

// abortUnlessCommitted returns nil only if the guest is sure to stay.
func (t *Transfer) abortUnlessCommitted(cause error) error {
	t.committing.Lock()
	defer t.committing.Unlock()
	if t.isCommitted || t.phases.Reached(phase.Offered) || t.switched.IsSet() {
		return errTooLate
	}
	t.tasks.Cancel(cause)
	return nil
}

// refuseAborts comes just before the step that lets the guest go. It fails if an abort came first.
func (t *Transfer) refuseAborts() error {
	t.committing.Lock()
	defer t.committing.Unlock()
	if t.tasks.Context().Err() != nil {
		return t.tasks.Cause()
	}
	t.isCommitted = true
	return nil
}

// noteLocation writes into the guest's record where it went, since the handoff is about to leave the journal.
func (s *Settlement) noteLocation(outcome commit.Outcome) error {
	if outcome == commit.Stay && !s.record.State.Offered {
		return nil
	}
	return s.Host.Guests().Edit(s.UUID, func(record *ownership.GuestRecord) {
		isNoted := record.Departure != nil && record.Departure.Handoff == s.ID
		switch {
		case outcome == commit.Stay && isNoted:
			record.Reclaim(journal.NewID(), time.Now(), nil) // An operator has given up on the destination.
		case outcome == commit.Move && !isNoted:
			record.Name = s.Domain
			record.Departure = &ownership.Departure{
				Peer: s.Other(), Time: time.Now(), Handoff: s.ID, Undefines: s.record.Undefines,
				WasShutOff: s.record.IsStopped,
			}
		}
	})
}
