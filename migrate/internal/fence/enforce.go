package fence

import (
	"context"
	"errors"
	"slices"
	"time"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/virt"
)

// keepPaused returns when it is time to look at all records again. libvirt calls no hook for a resume, so it polls.
func (w *watch) keepPaused(ctx context.Context, records []ownership.GuestRecord) {
	next := time.After(lookEvery)
	records = slices.DeleteFunc(records, func(record ownership.GuestRecord) bool { return !record.IsFenced() })
	for {
		records = slices.DeleteFunc(records, func(record ownership.GuestRecord) bool {
			isActive, err := w.Enforce(ctx, record.UUID)
			if err != nil && ctx.Err() == nil {
				w.host.Log.WithField("domain", record.Name).WithError(err).Error("could not fence a copy of a guest")
			}
			return !isActive || err != nil
		})
		var poll <-chan time.Time
		if len(records) > 0 {
			poll = time.After(resumedFor)
		}
		select {
		case <-poll:
			continue
		case <-next:
		case <-w.host.NewClaims:
		case <-ctx.Done():
		}
		return
	}
}

// Enforce pauses a guest and turns its autostart off, if it is fenced. It reports whether a fenced copy has a QEMU.
func (s Service) Enforce(ctx context.Context, uuid string) (isActive bool, err error) {
	record, err := s.host.Guests().Load(uuid)
	if err != nil || !record.IsFenced() {
		return false, err
	}
	// A point from before the guest left lacks writes that the disks which it left here have.
	if went := record.Departure; went != nil && !record.Latest.Includes(went.Handoff) {
		if err := s.host.LeftDisks().Forget(uuid); err != nil {
			return false, err
		}
	}
	if !s.host.HasLibvirt() {
		return false, nil
	}
	err = virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		// A guest that comes home runs before its record says so, and its handoff leaves the journal only after that. So
		// these two are read after the state, and in this order.
		if s.host.Journal().IsArriving(uuid) {
			return nil
		}
		record, err := s.host.Guests().Load(uuid)
		if err != nil || !record.IsFenced() {
			return err
		}
		if domain == nil {
			return s.noteUndefined(record)
		}
		isActive = state != virt.Off
		return s.stop(record, domain, state)
	})
	return isActive, err
}

func (s Service) noteUndefined(record ownership.GuestRecord) error {
	if record.Fence == nil || record.IsSetAside() {
		return nil
	}
	return s.host.Guests().Edit(record.UUID, func(record *ownership.GuestRecord) {
		if !record.IsSetAside() {
			record.Fence = nil
		}
	})
}

// stop goes on after a failure, since a full disk must not keep a copy running.
func (s Service) stop(record ownership.GuestRecord, domain *virt.Domain, state virt.State) error {
	autostarts, err := domain.Autostarts()
	if record.Fence != nil && !autostarts && state != virt.Running {
		return err
	}
	err = errors.Join(err, s.host.Guests().Edit(record.UUID, func(record *ownership.GuestRecord) {
		if !record.IsFenced() {
			return
		}
		record.Name = domain.Name()
		record.EditFence(func(fence *ownership.Fence) {
			fence.HadAutostart = fence.HadAutostart || autostarts
			fence.WasRunning = fence.WasRunning || state == virt.Running
		})
	}))
	if state == virt.Running {
		s.host.Log.WithField("domain", domain.Name()).WithField("reason", record.CheckFence()).Warn("pausing a guest")
		err = errors.Join(err, domain.Suspend())
	}
	if autostarts {
		err = errors.Join(err, domain.SetAutostart(false))
	}
	return err
}

// announceFences runs the scripts once for each fence, or again if the daemon has died meanwhile.
func (w *watch) announceFences(ctx context.Context) {
	records, _ := w.host.Guests().List() // The status lists those that cannot be read.
	for _, record := range records {
		if !record.IsFenced() || record.Fence == nil || record.Fence.IsAnnounced {
			continue
		}
		w.host.Tell(ctx, control.Event{
			Event: control.Fenced, Side: "source", ID: record.Latest.ID, Domain: record.Name, UUID: record.UUID,
			Peer: record.Latest.Holder.Name, Started: record.Latest.Began,
		})
		// If this fails, the scripts run once more.
		_ = w.host.Guests().Edit(record.UUID, func(record *ownership.GuestRecord) {
			if record.Fence != nil && ctx.Err() == nil {
				record.Fence.IsAnnounced = true
			}
		})
	}
}
