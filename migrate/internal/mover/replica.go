package mover

import (
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/ownership"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/overlays"
	"handoff/migrate/internal/replica/round"
)

// A move waits so long for overlays to be merged, on either host. The daemons go on with that by themselves.
const mergeLimit = 10 * time.Second

// awaitReplica is for a guest that may just have come by its replica, and is to go back by it.
func (j *job) awaitReplica() error {
	ctx, cancel := context.WithTimeout(j.ctx, 6*mergeLimit) // After a promotion that can take hours.
	defer cancel()
	if err := overlays.Await(ctx, j.host, j.guest.uuid); err != nil {
		return err
	}
	if err := j.service.turnReplica(j.guest.uuid); err != nil {
		return err
	}
	if replica := j.host.ReplicaOn(j.Peer, j.guest.uuid); replica != nil {
		_ = round.CompleteTurn(j.ctx, j.host, j.Peer, *replica) // The check says if the guest cannot move by it.
	}
	return nil
}

// catchUp sends what the replica lacks, before anything is changed. That can take days, so it checks again afterwards.
func (j *job) catchUp() error {
	if !j.choice.IsByReplica && !j.choice.BeginsWithRound {
		return nil
	}
	rounds := round.NewMove(j.ctx, j.host, j.choice.Replica, j.Peer)
	j.rounds.Store(rounds)
	if limit := j.limit.Load(); limit != nil {
		rounds.SetLimit(*limit)
	}
	last := j.choice.Replica
	if last.Receipt != nil && last.State == control.JobWaiting && last.Problem == "" && rounds.HasFewChanges() {
		return nil
	}
	err := rounds.CatchUp()
	if err != nil && j.choice.BeginsWithRound && j.ctx.Err() == nil {
		j.host.Log.WithError(err).Warn("a round has failed, so the guest's disks are mirrored")
		return nil
	} else if err != nil {
		return err
	}
	return j.choose()
}

// finishRounds leaves the handoff only the guest's memory to send, and what it writes meanwhile.
func (j *job) finishRounds() error {
	rounds := j.rounds.Load()
	if !j.choice.IsByReplica {
		return nil
	}
	point, err := rounds.Finish()
	if err != nil {
		return err
	}
	if isStopped := point.CheckUnchanged != nil; isStopped != j.choice.IsStopped {
		return errors.New("the guest has been started or stopped meanwhile; move it again")
	}
	fault.Reach(fault.LastRound)
	j.handoff.UsePoint(point)
	j.result.IsByReplica = true
	return nil
}

// addRounds counts the rounds in the outcome, and says what a failure has kept that nobody had asked for.
func (j *job) addRounds(began time.Time) {
	rounds := j.rounds.Load()
	if rounds == nil {
		return
	}
	j.result.SentBytes += rounds.SentBytes()
	j.result.Seconds = time.Since(began).Seconds()
	if j.result.Outcome == control.Stayed && j.choice.Replica.ID == "" {
		j.result.Warnings = append(j.result.Warnings, fmt.Sprintf("%s keeps what it has of the disks for the next move, "+
			"until cache_expiry; `handoff replica discard %s` there deletes that", j.Peer, j.guest.name))
	}
}

// noteFateOfPoints is for a guest that has moved to its replica's host.
func (j *job) noteFateOfPoints() {
	switch {
	case j.result.IsByReplica && j.choice.Replica.Receipt != nil:
		j.result.Warnings = append(j.result.Warnings, "its replica's older points are gone, merged into its disks")
	case j.choice.WhyNotByReplica != "":
		j.result.Warnings = append(j.result.Warnings,
			fmt.Sprintf("any points of its old replica stay on %s, until `handoff replica discard %s` there", j.Peer, j.guest.name))
	}
}

// awaitMerges returns once the disks are at their own paths on both hosts, unless that takes long.
func (j *job) awaitMerges() {
	if j.rounds.Load() == nil || j.isInDoubt() {
		return
	}
	ctx, cancel := context.WithTimeout(j.host.Lifetime, mergeLimit)
	defer cancel()
	if err := overlays.Await(ctx, j.host, j.guest.uuid); err != nil {
		j.result.Warnings = append(j.result.Warnings, "at the source, "+err.Error())
	}
	if j.result.Outcome == control.Moved && j.hasOverlaysThere(ctx) {
		j.result.Warnings = append(j.result.Warnings, "at the destination, "+ownership.ErrHasOverlays.Error())
	}
}

// hasOverlaysThere asks until the answer is no, or ctx ends.
func (j *job) hasOverlaysThere(ctx context.Context) bool {
	const pause = 100 * time.Millisecond
	peer := ownership.PeerNamed(j.host.Settings().Config, j.Peer)
	for ctx.Err() == nil {
		location, err := j.host.Finder().Ask(ctx, peer, protocol.LocateRequest{UUID: j.guest.uuid})
		if err == nil && !location.HasOverlays {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

// turnWhenIdle waits for the handoff to let go of the guest, since the first round would fail until then.
func (s *Service) turnWhenIdle(uuid string) error {
	if s.host.Guests().IsLocked(uuid) {
		time.AfterFunc(retryEvery/2, s.host.Settled.Raise)
		return nil
	}
	return s.turnReplica(uuid)
}

// turnReplica starts the job that a guest's record has, once its disks are at their own paths.
func (s *Service) turnReplica(uuid string) error {
	s.turning.Lock()
	defer s.turning.Unlock()
	record, err := s.host.Guests().Load(uuid)
	if err != nil || record.Replica == nil || len(record.Overlays) > 0 || s.host.Journal().IsArriving(uuid) {
		return err
	}
	if record.Departure == nil {
		if err := s.host.StartJob(*record.Replica); err != nil {
			return fmt.Errorf("the daemon keeps trying to turn the replica of guest %s round: %w", uuid, err)
		}
	}
	return s.host.Guests().Edit(uuid, func(record *ownership.GuestRecord) { record.Replica = nil })
}
