package mover

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync/atomic"
	"time"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/preflight"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/round"
)

// A job moves one guest.
type job struct {
	control.MoveJob
	service *Service
	host    *local.Host
	handoff Handoff
	// ctx ends with an abort.
	ctx    context.Context
	cancel context.CancelCauseFunc

	guest guest
	// lock is nil until the job has the guest.
	lock   *ownership.Lock
	choice preflight.Choice
	// rounds is nil unless the guest moves by its replica, and limit unless the operator has given one.
	rounds     atomic.Pointer[round.Move]
	limit      atomic.Pointer[int64]
	isTrimming atomic.Bool
	trimTime   time.Duration
	// isRepeat means that it is not the first try at this move.
	isRepeat bool
	// hasAskedToSend means that it has got as far as the migration.
	hasAskedToSend bool
	ending         local.Ending
	// cause is why the guest has stayed, if it has.
	cause  error
	result control.Move
}

// abort returns nil only if the guest is sure to stay.
func (j *job) abort(cause error) error {
	if err := j.handoff.Abort(cause); err != nil {
		return err
	}
	j.cancel(cause)
	return nil
}

func (j *job) run() {
	defer j.cancel(nil)
	defer j.service.leave(j)
	err := j.own()
	defer j.lock.Release()
	if err == nil {
		err = j.check()
	}
	began := time.Now()
	if err == nil {
		err = j.trimDisks()
	}
	if err == nil {
		err = j.catchUp()
	}
	if err == nil {
		err = j.trimMemory()
	}
	isJournalled := false
	if err == nil {
		isJournalled, err = j.journal()
	}
	if err == nil {
		err = j.finishRounds()
	}
	if err == nil {
		j.hasAskedToSend = true
		err = j.send()
	}
	j.ending = j.handoff.End(j.host.Lifetime)
	j.setOutcome(err)
	j.addRounds(began)
	if !isJournalled {
		return
	}
	err = j.service.endMove(j.host.Lifetime, j.guest.uuid)
	if err != nil && !errors.Is(err, errNotSettled) {
		j.result.Warnings = append(j.result.Warnings, err.Error())
	}
	j.awaitMerges()
}

// own finds the guest, and takes its lock.
func (j *job) own() (err error) {
	j.guest, err = j.service.libvirt.find(j.ctx, j.Domain)
	if err != nil {
		return err
	}
	j.result.Domain = j.guest.name
	if err := j.service.join(j); err != nil {
		return err
	}
	j.lock, err = j.host.Guests().Lock(j.ctx, j.guest.uuid, ownership.LockTimeout)
	return err
}

// withGuest fails if the guest has been undefined since own found it.
func (j *job) withGuest(ctx context.Context, use func(domain, virt.State) error) error {
	return j.service.libvirt.withDomain(ctx, j.guest.uuid, func(found domain, state virt.State) error {
		if found == nil {
			return fmt.Errorf("%w: %q", virt.ErrNoDomain, j.guest.name)
		}
		return use(found, state)
	})
}

// check finds a way to move the guest. It changes nothing, except to put back what an earlier job has left undone.
func (j *job) check() error {
	var isStopped bool
	err := j.withGuest(j.ctx, func(_ domain, state virt.State) error {
		isStopped = state == virt.Off
		return nil
	})
	if err != nil {
		return err
	}
	if err := j.host.CheckDeparture(j.ctx, j.guest.uuid, isStopped); err != nil {
		return err
	}
	if err := j.awaitLastTry(); err != nil {
		return err
	}
	if err := j.service.endMove(j.ctx, j.guest.uuid); err != nil {
		return err
	}
	// A command that was killed may have left the balloon polled, and that setting would migrate with the guest.
	_ = j.service.stopPolling(j.ctx, j.guest.uuid) // A failure is no reason to keep the guest here.
	if err := j.service.libvirt.trimmer(j.guest.uuid).AwaitMemory(j.ctx); err != nil {
		return err
	}
	if err := j.awaitReplica(); err != nil {
		return err
	}
	return j.choose()
}

func (j *job) choose() (err error) {
	j.choice, err = j.service.libvirt.choose(j.ctx, j.Peer, j.guest.uuid)
	if err != nil {
		return err
	}
	return plan.Obstacles(j.choice.Obstacles).Err()
}

// awaitLastTry gives that a while to settle, since what it has left on either host would pass for an obstacle.
func (j *job) awaitLastTry() error {
	const pause, limit = 100 * time.Millisecond, 15 * time.Second
	if !j.isRepeat {
		return nil
	}
	err := j.host.Journal().CheckNoneOutgoing(j.guest.uuid)
	for end := time.Now().Add(limit); err != nil && j.ctx.Err() == nil && time.Now().Before(end); {
		time.Sleep(pause)
		err = j.host.Journal().CheckNoneOutgoing(j.guest.uuid)
	}
	return err
}

// journal notes what the job is about to change, and then changes it.
//
// Autostart is turned off, so that no crash leaves the guest to start on both hosts. Snapshot metadata is saved and
// taken out of libvirt, which migrates no guest that has any. An abort does not interrupt these calls, since libvirt
// might then carry one out after we had undone it.
func (j *job) journal() (isJournalled bool, err error) {
	err = j.withGuest(j.host.Lifetime, func(found domain, _ virt.State) error {
		autostarts, err := found.Autostarts()
		if err != nil {
			return err
		}
		j.Autostarts = j.Autostarts || autostarts
		if err := j.host.Guests().Edit(j.guest.uuid, j.note); err != nil {
			return fmt.Errorf("take room for the move's records: %w", err)
		}
		isJournalled = true
		if autostarts {
			if err := found.SetAutostart(false); err != nil {
				return err
			}
		}
		return j.saveSnapshots(found)
	})
	return isJournalled, err
}

func (j *job) note(record *ownership.GuestRecord) {
	record.Name = j.guest.name
	record.Reclaim(journal.NewID(), time.Now(), nil) // The check has shown that the guest is this host's.
	record.Move = &ownership.Move{
		ID: j.ID, Peer: ownership.PeerNamed(j.host.Settings().Config, j.Peer), Started: time.Now(),
		KeepsSource: j.KeepsSource, Autostarts: j.Autostarts,
	}
}

func (j *job) saveSnapshots(found domain) error {
	if j.choice.IsStopped {
		return nil // libvirt takes no part in its move.
	}
	records, err := found.Records()
	if err != nil || records.IsEmpty() {
		return err
	}
	if err := j.host.SavedSnapshots().Put(j.guest.uuid, records); err != nil {
		return fmt.Errorf("keep the records of the guest's snapshots: %w", err)
	}
	return found.ForgetSnapshots(records)
}

func (j *job) send() error {
	if j.ctx.Err() != nil {
		return context.Cause(j.ctx)
	}
	if j.choice.IsStopped {
		return j.handoff.MoveStopped(control.MoveCall{
			UUID: j.guest.uuid, Peer: j.Peer, KeepsSource: j.KeepsSource, Autostarts: j.Autostarts,
		})
	}
	j.result.Flags = j.choice.Flags
	flags := preflight.FlagsOf(j.choice.Way) | protocol.PeerToPeer
	if !j.KeepsSource {
		flags |= protocol.UndefineSource
	}
	purpose := "plain"
	if j.Autostarts {
		purpose = protocol.WithAutostart
	}
	parameters := url.Values{
		"socket": {config.RouteSocket}, "peer": {j.Peer},
		protocol.MoveParameter: {purpose}, protocol.JobParameter: {j.ID},
	}
	return j.service.libvirt.migrate(j.guest.uuid, "qemu+unix:///system?"+parameters.Encode(), flags)
}
