package mover

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/internal/replica/freeze"
	"handoff/migrate/internal/replica/overlays"
)

const (
	putBackEvery = 5 * time.Second
	// After a failure the next round comes sooner, since the guest takes no other migration meanwhile.
	retryEvery = 500 * time.Millisecond
	// Whoever has migrated a guest removes its definition within this time, or means to keep it.
	watchDefinitionFor = time.Hour
)

var errNotSettled = errors.New("the handoff of an earlier move of this guest is not settled; see `handoff status`")

// KeepPuttingBack calls PutBack until ctx ends.
func (s *Service) KeepPuttingBack(ctx context.Context) {
	for {
		rest := putBackEvery
		var problems []string
		if err := s.PutBack(ctx); err != nil && ctx.Err() == nil {
			rest, problems = retryEvery, strings.Split(err.Error(), "\n")
		}
		s.setProblems(problems)
		select {
		case <-time.After(rest):
		case <-s.host.Settled:
		case <-ctx.Done():
			return
		}
	}
}

func (s *Service) setProblems(problems []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, problem := range problems {
		if !slices.Contains(s.problems, problem) {
			s.host.Log.WithField("problem", problem).Warn("a guest lacks something that was taken from it for a while")
		}
	}
	s.problems = problems
}

// PutBack finishes for every guest what a job or a command has left undone, as when it was killed.
func (s *Service) PutBack(ctx context.Context) (err error) {
	guests := s.host.Guests()
	records, _ := guests.List() // Those that cannot be read show in `handoff status`.
	for _, record := range records {
		if record.Freeze != nil {
			err = errors.Join(err, freeze.PutBack(ctx, s.host, record.UUID))
		}
		if !record.Inflated.IsZero() {
			err = errors.Join(err, s.libvirt.trimmer(record.UUID).GiveBack(ctx))
		}
		if record.PollsBalloon {
			err = errors.Join(err, s.stopPolling(ctx, record.UUID))
		}
		if record.Move != nil {
			err = errors.Join(err, s.ifIdle(ctx, record.UUID, s.endMove))
		}
		if len(record.Overlays) > 0 {
			err = errors.Join(err, s.mergeOverlays(ctx, record.UUID))
		}
		if record.Replica != nil {
			err = errors.Join(err, s.turnWhenIdle(record.UUID))
		}
		if record.Departure != nil && record.Departure.MayBeBack {
			err = errors.Join(err, s.ifIdle(ctx, record.UUID, s.noteIfBack))
		}
		if went := record.Departure; went != nil && !went.IsUndefined && time.Since(went.Time) < watchDefinitionFor {
			_ = s.noteIfUndefined(ctx, record.UUID, *went) // Until that succeeds, the guest is taken to be defined.
		}
	}
	err = errors.Join(err, guests.DropOldDepartures(records))
	endIfIdle := func(uuid string) error { return s.ifIdle(ctx, uuid, s.endMove) }
	return errors.Join(err, s.host.SavedSnapshots().ForEach(endIfIdle))
}

// mergeOverlays leaves what is still under way to the next round.
func (s *Service) mergeOverlays(ctx context.Context, uuid string) error {
	if err := overlays.Merge(ctx, s.host, uuid); !errors.Is(err, ownership.ErrHasOverlays) {
		return err
	}
	time.AfterFunc(retryEvery, s.host.Settled.Raise)
	return nil
}

// ifIdle calls act with a guest's lock, unless something else has that or a handoff has yet to settle.
func (s *Service) ifIdle(ctx context.Context, uuid string, act func(context.Context, string) error) error {
	lock, err := s.host.Guests().Lock(ctx, uuid, 0)
	if err == nil {
		defer lock.Release()
		err = act(ctx, uuid)
	}
	if errors.Is(err, ownership.ErrLocked) || errors.Is(err, errNotSettled) {
		return nil
	}
	return err
}

// endMove puts back what a move took from a guest that stayed, or undefines one that left. It then takes the job
// out of the guest's record. It can be repeated. The caller holds the guest's lock.
func (s *Service) endMove(ctx context.Context, uuid string) error {
	record, err := s.host.Guests().Load(uuid)
	if err != nil {
		return err
	}
	saved, err := s.host.SavedSnapshots().Of(uuid)
	if err != nil || record.Move == nil && saved.IsEmpty() {
		return err
	}
	if s.host.Journal().MayHaveLeft(uuid) {
		return errNotSettled
	}
	// The handoff may have settled since the record was read.
	record, err = s.host.Guests().Load(uuid)
	if err != nil {
		return err
	}
	err = s.libvirt.withDomain(ctx, uuid, func(found domain, state virt.State) error {
		if found == nil {
			return s.host.SavedSnapshots().Drop(uuid)
		}
		return s.restore(record, found, state)
	})
	if err != nil {
		return fmt.Errorf("the daemon keeps trying to put back the autostart and snapshots of guest %s: %w", uuid, err)
	}
	return s.host.Guests().Edit(uuid, func(record *ownership.GuestRecord) { record.Move = nil })
}

func (s *Service) restore(record ownership.GuestRecord, found domain, state virt.State) error {
	move, hasLeft := record.Move, record.Departure != nil
	if move != nil && hasLeft && !move.KeepsSource && state == virt.Off {
		// libvirt would have done this, had it not died at the commit.
		if err := found.Undefine(); err != nil {
			return err
		}
		return s.host.SavedSnapshots().Drop(record.UUID)
	}
	err := s.host.SavedSnapshots().ReturnTo(record.UUID, found, state)
	if move == nil || hasLeft || !move.Autostarts {
		return err
	}
	return errors.Join(err, turnOnAutostart(found))
}

func turnOnAutostart(found domain) error {
	if stored, err := found.StoredXML(); err != nil || stored == "" {
		return err // An operator has undefined it meanwhile.
	}
	return found.SetAutostart(true)
}

// stopPolling ends the polling of a guest's balloon, if its record says that a command has left that on.
func (s *Service) stopPolling(ctx context.Context, uuid string) error {
	return s.host.Guests().PutBackBalloon(uuid, func() error { return s.turnOffPolling(ctx, uuid) })
}

func (s *Service) turnOffPolling(ctx context.Context, uuid string) error {
	err := s.libvirt.withDomain(ctx, uuid, func(found domain, state virt.State) error {
		if state == virt.Off {
			return nil
		}
		return found.PollBalloon(0)
	})
	if err != nil {
		return fmt.Errorf("the daemon keeps trying to end the polling of the balloon of guest %s: %w", uuid, err)
	}
	return nil
}

// noteIfBack is for a guest that stock libvirt has begun to bring back.
func (s *Service) noteIfBack(ctx context.Context, uuid string) error {
	return s.libvirt.withDomain(ctx, uuid, func(_ domain, state virt.State) error {
		switch state {
		case virt.Off:
			return s.host.Guests().EditDeparture(uuid, func(went *ownership.Departure) { went.MayBeBack = false })
		case virt.Running:
			return s.host.Guests().Reclaim(uuid, nil)
		}
		return nil // It is still on its way.
	})
}

// noteIfUndefined is for a guest that has lately left.
func (s *Service) noteIfUndefined(ctx context.Context, uuid string, seen ownership.Departure) error {
	return s.libvirt.withDomain(ctx, uuid, func(found domain, _ virt.State) error {
		if found != nil {
			return nil
		}
		// The guest may have come and gone again meanwhile.
		return s.host.Guests().EditDeparture(uuid, func(went *ownership.Departure) {
			went.IsUndefined = went.IsUndefined || went.Time.Equal(seen.Time)
		})
	})
}
