package fence

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
)

func outOfDate(record ownership.GuestRecord) error {
	holder := "that host"
	if claim, _ := record.Claim(); claim.Holder != (ownership.Peer{}) {
		holder = claim.Holder.Name
	}
	return fmt.Errorf("%s has a later copy of the guest, as after a promotion; "+
		"`handoff replica resolve %s --keep HOST` chooses between the two", holder, cmp.Or(record.Name, record.UUID))
}

// CheckArrival takes the generation that a guest has at the source of its handoff, or nil.
func (s Service) CheckArrival(uuid string, parent *ownership.Generation) error {
	record, _ := s.host.Guests().Load(uuid) // The journal's checks report a record that cannot be read.
	switch {
	case parent != nil && record.IsOutOfDate(*parent):
		return outOfDate(record)
	case record.IsPromotedElsewhere() && record.Departure == nil && record.Fence != nil && !record.IsSetAside():
		return errors.New("the copy from before the promotion is still there; " +
			"it is set aside once the guest has a replica there, as `handoff replica list` shows")
	}
	return nil
}

// AdmitSource fails unless a peer's copy of a guest is the one that may have a replica here.
func (s Service) AdmitSource(ctx context.Context, peer string, claim protocol.Claim) error {
	if _, err := s.Answer(ctx, peer, []protocol.Claim{claim}); err != nil {
		return err
	}
	record, err := s.host.Guests().Load(claim.UUID)
	switch {
	case err != nil:
		return err
	case record.IsOutOfDate(claim.Generation):
		return outOfDate(record)
	case record.Generation == nil || record.Departure != nil || record.IsRelated(claim.Generation) && record.Latest != nil:
		return nil
	}
	return virt.WithDomain(ctx, claim.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) error {
		if domain == nil {
			return nil
		}
		return fmt.Errorf("it has a guest with this UUID itself; if that is only an old definition, "+
			"run `virsh undefine %s` there", claim.UUID)
	})
}

// FollowSource comes once a replica has taken a request that AdmitSource has let through.
func (s Service) FollowSource(peer, name string, claim protocol.Claim) error {
	if record, err := s.host.Guests().Load(claim.UUID); err != nil || record.IsRelated(claim.Generation) {
		return err
	}
	claim.Holder = ownership.PeerNamed(s.host.Settings().Config, peer)
	return s.host.Guests().Edit(claim.UUID, func(record *ownership.GuestRecord) {
		record.Name = name
		record.Follow(claim.Claim)
	})
}
