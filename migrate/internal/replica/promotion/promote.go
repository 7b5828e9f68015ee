package promotion

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/fault"
	"handoff/internal/jobs"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/replica/oldcopy"
	"handoff/migrate/internal/replica/store"
)

// Promote starts a guest from its replica, or only says what that would do. The end of a command does not interrupt it.
func (s *Service) Promote(order control.PromotionOrder) (control.Promotion, error) {
	ctx := s.host.Lifetime
	a := &attempt{Service: s, order: order}
	var err error
	if a.point, err = store.NewService(s.host).ReadPoint(order.Key, order.At); err != nil {
		return a.result, err
	}
	lock, err := s.host.Guests().Lock(ctx, a.point.UUID, ownership.LockTimeout)
	if err != nil {
		return a.result, err
	}
	defer lock.Release()
	if err := a.checkOwner(ctx); err != nil {
		return a.result, err
	}
	if err := a.checkGuest(ctx); err != nil || order.IsCheck {
		return a.result, err
	}
	err = a.run(ctx)
	return a.result, err
}

func (a *attempt) run(ctx context.Context) error {
	r := &record{
		ID: journal.NewID(), UUID: a.point.UUID, Name: a.result.Domain, Peer: a.point.Owner, Replica: a.point.Replica,
		Directory: a.point.Directory,
	}
	release, _ := a.take(r.ID) // Nobody else knows the ID.
	overlays, err := a.prepare(ctx, r)
	if err != nil {
		defer release()
		return errors.Join(err, a.undo(ctx, r))
	}
	fault.Reach(fault.PointLinked)
	// If this fails, it may have taken effect even so. The daemon then goes by the guest's record.
	err = a.commit(r, overlays)
	if err == nil {
		fault.Reach(fault.Promoted)
		a.pauseOtherCopy(ctx)
		a.result.Problem, err = a.finish(ctx, r)
	}
	if err != nil {
		release()
		return fmt.Errorf("%w; the daemon keeps trying to end the promotion, as `handoff status` shows", err)
	}
	go func() {
		defer release()
		_ = a.announce(ctx, r, a.result.Problem) // If this fails, the scripts run once more.
	}()
	return nil
}

// prepare makes all that undo removes.
func (a *attempt) prepare(ctx context.Context, r *record) (overlays []ownership.Overlay, err error) {
	if err := a.save(r); err != nil {
		return nil, err
	}
	if err := a.host.Guests().Edit(r.UUID, func(guest *ownership.GuestRecord) { guest.Promotion = r.ID }); err != nil {
		return nil, err
	}
	if err := a.settlePoint(ctx); err != nil {
		return nil, err
	}
	if a.hasCopy {
		if _, err := oldcopy.NewStore(a.host).SetAside(ctx, r.UUID, a.point.Targets); err != nil {
			return nil, err
		}
	}
	r.Paths = a.choosePaths()
	if err := a.save(r); err != nil {
		return nil, err
	}
	if overlays, err = a.makeDisks(ctx, r); err != nil {
		return nil, err
	}
	if r.StateFiles, err = a.copyStateFiles(r); err != nil {
		return nil, err
	}
	if r.XML, err = a.choice.Apply(a.found.XML); err != nil {
		return nil, err
	}
	r.Point, r.Autostarts, r.Starts = a.point.Time, a.point.Options.Autostarts, !a.order.StaysDown
	return overlays, a.save(r)
}

// settlePoint checks again if a round has made another point meanwhile.
func (a *attempt) settlePoint(ctx context.Context) (err error) {
	checked := *a.point
	if a.point, err = store.NewService(a.host).SettlePoint(ctx, a.order.Key, a.order.At); err != nil {
		return err
	}
	if a.point.Replica != checked.Replica {
		return errors.New("the replica has been replaced meanwhile")
	}
	if a.point.Time.Equal(checked.Time) && a.point.Suspicion == checked.Suspicion {
		return nil
	}
	return a.checkGuest(ctx)
}

func (a *attempt) commit(r *record, overlays []ownership.Overlay) error {
	defer a.host.NewClaims.Raise()
	order := a.point.Order
	order.Excluded = slices.Sorted(maps.Keys(a.order.With))
	return a.host.Guests().Edit(r.UUID, func(guest *ownership.GuestRecord) {
		guest.Own(guest.Promoted(r.ID, time.Now(), a.point.Generation))
		guest.Name, guest.Overlays, guest.Move, guest.Fence = r.Name, overlays, nil, nil
		guest.Replica = turned(a.host, order, *guest, r.Peer)
	})
}

// turned returns the job that makes a host that has lost a guest its replica's host, or nil if that is no peer.
func turned(host *local.Host, order control.JobOrder, guest ownership.GuestRecord, to ownership.Peer) *control.JobOrder {
	name, isPeer := to.Find(host.Settings().Config)
	if !isPeer {
		return nil
	}
	order.ID, order.Batch, order.Kind, order.IsDetached = jobs.NewID(), jobs.NewID(), control.ReplicaKind, true
	order.Name, order.UUID, order.Peer, order.PeerKey = guest.Name, guest.UUID, name, to.Key
	order.EverySeconds = max(order.EverySeconds, control.ShortestReplicaInterval.Seconds())
	return &order
}

// pauseOtherCopy is for a forced promotion. Hosts that answer have paused their copies before this one starts.
func (a *attempt) pauseOtherCopy(ctx context.Context) {
	if a.order.IsForced {
		_ = a.askPeers(ctx, a.point.Owner) // One that is silent hears of it later.
	}
}

// finish can be repeated. It returns why the guest has not started, which is no failure of the promotion.
func (s *Service) finish(ctx context.Context, r *record) (problem string, err error) {
	guest, err := s.host.Guests().Load(r.UUID)
	if err != nil {
		return "", err
	}
	if guest.Promotion == r.ID {
		if err := s.define(ctx, r); err != nil {
			return "", err
		}
	}
	fault.Reach(fault.Defined)
	defer s.wake.Raise()
	if !r.Starts {
		return "", nil
	}
	err = start(ctx, r.UUID)
	if err == nil || ctx.Err() != nil || errors.Is(err, virt.ErrDown) || errors.Is(err, virt.ErrLost) {
		return "", err
	}
	return err.Error(), nil
}

func (s *Service) define(ctx context.Context, r *record) error {
	replicas := store.NewService(s.host)
	if err := replicas.Keep(ctx, r.UUID); err != nil {
		return err
	}
	if err := replicas.NoteShared(ctx, r.Replica, slices.Collect(maps.Keys(r.Paths))); err != nil {
		return err
	}
	if err := s.host.EndReplica(r.UUID, errors.New("the guest has been promoted")); err != nil {
		return err
	}
	if err := cmp.Or(s.host.Tethers().Drop(r.UUID), s.host.SavedSnapshots().Drop(r.UUID), r.installStateFiles()); err != nil {
		return err
	}
	err := virt.WithDomain(ctx, r.UUID, func(conn *virt.Conn, earlier *virt.Domain, _ virt.State) error {
		// A definition that the guest has left here may have another name, and snapshots of disks that are gone.
		if earlier != nil {
			if err := earlier.Undefine(); err != nil {
				return err
			}
		}
		if err := conn.Define(r.XML); err != nil {
			return err
		}
		domain, err := conn.Lookup(r.UUID)
		if err != nil {
			return err
		}
		_ = conn.RefreshPoolsOf(slices.Collect(maps.Values(r.Paths))) // The guest names its files by their paths.
		return domain.SetAutostart(r.Autostarts)
	})
	if err != nil {
		return err
	}
	return s.host.Guests().Edit(r.UUID, func(guest *ownership.GuestRecord) { guest.Promotion = "" })
}

// start waits while the daemon merges the guest's overlays, which is soon over for one that has not run on them.
func start(ctx context.Context, uuid string) error {
	const pause = 100 * time.Millisecond
	return virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if domain == nil {
			return virt.ErrNoDomain
		}
		if state != virt.Off {
			return nil
		}
		for {
			err := domain.Start()
			if err == nil || !strings.Contains(err.Error(), ownership.ErrHasOverlays.Error()) {
				return err
			}
			time.Sleep(pause)
		}
	})
}

func (s *Service) announce(ctx context.Context, r *record, problem string) error {
	s.host.Tell(ctx, control.Event{
		Event: control.Promote, Side: "destination", ID: r.ID, Domain: r.Name, UUID: r.UUID,
		Peer: r.Peer.NameIn(s.host.Settings().Config), Started: r.Point, Error: problem,
	})
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return durable.Remove(s.path(r.ID))
}

// undo is for a promotion that has not been committed. It can be repeated.
func (s *Service) undo(ctx context.Context, r *record) error {
	guest, err := s.host.Guests().Load(r.UUID)
	if err != nil {
		return err
	}
	if guest.Promotion == r.ID {
		if err := r.removeDisks(); err != nil {
			return err
		}
		if !guest.IsFenced() {
			if err := oldcopy.NewStore(s.host).Restore(ctx, r.UUID); err != nil {
				return err
			}
		}
		err := s.host.Guests().Edit(r.UUID, func(guest *ownership.GuestRecord) {
			guest.Promotion = ""
			if !guest.IsFenced() {
				guest.Fence = nil
			}
		})
		if err != nil {
			return err
		}
	}
	return durable.Remove(s.path(r.ID))
}
