package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/replica/oldcopy"
	"handoff/migrate/internal/replica/promotion"
	"handoff/migrate/internal/replica/readiness"
	"handoff/migrate/internal/replica/round"
	"handoff/migrate/internal/replica/store"
)

// AddReplica has the peer accept a replica. A job of the kind control.ReplicaKind then keeps that up to date.
func (c Courier) AddReplica(ctx context.Context, plan control.ReplicaPlan) (control.ReplicaAdded, error) {
	return round.Add(ctx, c.sender(ctx).Host, plan)
}

// EstimateDisks predicts the first copy of some of a guest's disks, by their targets.
func (c Courier) EstimateDisks(ctx context.Context, domain string, targets []string) (control.Estimate, error) {
	return c.sender(ctx).EstimateDisks(ctx, domain, targets)
}

// EstimateByReplica predicts a move by a replica that is up to date.
func (c Courier) EstimateByReplica(ctx context.Context, domain string) (control.Estimate, error) {
	return c.sender(ctx).EstimateMemory(ctx, domain)
}

// Replicas lists those of this host's guests, and then those that it keeps for its peers.
func (h *Host) Replicas() (all []control.Replica) {
	for _, job := range h.runner.List() {
		if job.Kind == control.ReplicaKind {
			all = append(all, job.Replica())
		}
	}
	all = h.withFences(all)
	kept, _ := h.replicasHere() // Problems lists the records that cannot be read.
	return append(all, kept...)
}

func (h *Host) replicasHere() ([]control.Replica, error) {
	replicas, err := store.NewService(h.local).List()
	oldCopies, oldErr := oldcopy.NewStore(h.local).List()
	return append(replicas, oldCopies...), errors.Join(err, oldErr)
}

// CheckReplicas works for about so long on the weekly check of each replica here for which that is due.
func (h *Host) CheckReplicas(ctx context.Context, slice time.Duration) error {
	return store.NewService(h.local).Check(ctx, slice)
}

// ExamineReplicas says whether the guests of the replicas that this host keeps could start here.
func (h *Host) ExamineReplicas(ctx context.Context) []control.Readiness {
	return readiness.Examine(ctx, h.local)
}

// startReplica does nothing for a guest that has one already.
func (h *Host) startReplica(order control.JobOrder) error {
	isRival := func(j control.Job) bool { return j.Kind == control.ReplicaKind && j.UUID == order.UUID }
	if slices.ContainsFunc(h.runner.List(), isRival) {
		return nil
	}
	return h.runner.Start([]control.JobOrder{order})
}

func (h *Host) endReplica(uuid string, cause error) error {
	for _, job := range h.runner.List() {
		if job.Kind == control.ReplicaKind && job.UUID == uuid {
			return h.runner.End(job.ID, cause)
		}
	}
	return nil
}

// SweepPartials deletes what failed moves have left here, once it has expired.
func (h *Host) SweepPartials(ctx context.Context) error {
	return store.NewService(h.local).SweepPartials(ctx)
}

// SweepTests removes what is left of the tests of replicas whose domains have stopped.
func (h *Host) SweepTests(ctx context.Context) error {
	return store.NewService(h.local).SweepTests(ctx)
}

// EndBackups ends the libvirt jobs of replicas' rounds. It is for the daemon's start, after a crash, and for its end.
func (h *Host) EndBackups(ctx context.Context) {
	var uuids []string
	for _, job := range h.runner.List() {
		if job.Kind == control.ReplicaKind {
			uuids = append(uuids, job.UUID)
		}
	}
	if err := round.EndBackups(ctx, h.local, uuids); err != nil {
		h.Log.WithError(err).Warn("a guest may still have a backup job of Handoff's; `virsh domjobabort` ends that")
	}
}

// ChangeReplica returns a warning if all was done but to tell the peer, or if it has tested a suspect point.
func (h *Host) ChangeReplica(ctx context.Context, change control.ReplicaChange) (warning string, err error) {
	kept := store.NewService(h.local)
	isOldCopy := oldcopy.NewStore(h.local).Has(change.Key)
	switch {
	case change.Resolves != nil:
		return promotion.Resolve(ctx, h.local, change.Key, *change.Resolves)
	case change.Discards && isOldCopy:
		return oldcopy.NewStore(h.local).Discard(ctx, change.Key)
	case isOldCopy:
		return "", errOldCopy
	case change.Discards:
		return "", h.discardReplica(ctx, change.Key)
	case change.Keep != nil:
		return "", kept.SetKeep(ctx, change.Key, *change.Keep)
	case !change.TestsAt.IsZero():
		return kept.StartTest(ctx, change.Key, change.TestsAt)
	case change.EndsTest:
		return "", kept.EndTest(ctx, change.Key)
	case !change.Removes:
		return "", errors.New("the change is from a later release of Handoff")
	}
	return h.removeReplica(ctx, change.Key)
}

// discardReplica takes no replica from under a promotion, which has the guest's lock while it asks the owner.
func (h *Host) discardReplica(ctx context.Context, key string) error {
	if domxml.IsUUID(key) {
		lock, err := h.local.Guests().Lock(ctx, key, ownership.LockTimeout)
		if err != nil {
			return fmt.Errorf("nothing is deleted, since %w", err)
		}
		defer lock.Release()
	}
	return store.NewService(h.local).Discard(ctx, key)
}

// removeReplica also takes one that has yet to turn round.
func (h *Host) removeReplica(ctx context.Context, uuid string) (warning string, err error) {
	var turning *control.JobOrder
	err = h.local.Guests().Edit(uuid, func(record *ownership.GuestRecord) { turning, record.Replica = record.Replica, nil })
	job := h.local.ReplicaOf(uuid)
	switch {
	case job == nil && turning == nil:
		return "", cmp.Or(err, errors.New("the guest has no replica"))
	case job == nil:
		return "", err
	}
	if err := h.endReplica(uuid, errors.New("an operator removed the replica")); err != nil {
		return "", err
	}
	return round.Remove(ctx, h.local, ownership.PeerOf(job.JobOrder).NameIn(h.local.Settings().Config), uuid)
}
