package migrate

import (
	"context"
	"errors"
	"slices"
	"sync"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/migrate/internal/fence"
	"handoff/migrate/internal/replica/oldcopy"
)

var errOldCopy = errors.New("that is the guest's own old copy, and no replica; " +
	"`handoff replica points` shows its files, and `handoff replica resolve` goes back to it")

// Promote starts a guest from the replica that this host keeps.
func (h *Host) Promote(order control.PromotionOrder) (control.Promotion, error) {
	if oldcopy.NewStore(h.local).Has(order.Key) {
		return control.Promotion{}, errOldCopy
	}
	return h.promotions.Promote(order)
}

// WatchPromotions finishes those of this host, and fences the guests that other hosts have promoted, until ctx ends.
func (h *Host) WatchPromotions(ctx context.Context) {
	boot := fence.Boot(config.RunDir)
	boot.TimeLeft()
	var promotions sync.WaitGroup
	defer promotions.Wait()
	promotions.Go(func() { h.promotions.Watch(ctx) })
	fence.New(h.local).Watch(ctx, boot)
}

// withFences shows each fenced copy in place of its replica, until it has been set aside. It also shows a replica that
// has yet to turn round.
func (h *Host) withFences(replicas []control.Replica) []control.Replica {
	records, _ := h.local.Guests().List() // Problems lists those that cannot be read.
	for _, record := range records {
		isOwn := func(r control.Replica) bool { return r.UUID == record.UUID }
		switch {
		case record.IsFenced() && record.Fence != nil && record.Departure == nil && !record.IsSetAside():
			replicas = append(slices.DeleteFunc(replicas, isOwn), control.Replica{
				Domain: record.Name, UUID: record.UUID, Direction: control.Outgoing, Peer: record.Latest.Holder.Name,
				State: control.ReplicaFenced, Problem: record.CheckFence().Error(),
			})
		case record.Replica != nil && record.Replica.Turn.Handoff == "" && !slices.ContainsFunc(replicas, isOwn):
			turning := control.Job{JobOrder: *record.Replica, Problem: "rounds begin once the guest's overlays are merged"}
			replicas = append(replicas, turning.Replica())
		}
	}
	return replicas
}
