package locate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"handoff/internal/ownership"
	"handoff/migrate/internal/protocol"
)

// ErrElsewhere means that a guest has left this host, and that another has it, or may have.
var ErrElsewhere = errors.New("this guest has moved")

// AdmitStart fails if a guest is fenced, or has left and must not start here. Otherwise it is this host's again.
// It makes no call to this host's libvirt.
func (f Finder) AdmitStart(ctx context.Context, uuid string) error {
	record, err := f.guests().Load(uuid)
	if err := cmp.Or(err, record.CheckFence()); err != nil || record.Departure == nil {
		return err
	}
	if record.Departure.IsReturning() {
		return f.guests().NoteMayBeBack(uuid)
	}
	// An operator who kept the definition here may mean to go back to it while the guest is shut off elsewhere.
	// A definition that the migration should have removed is only out of date.
	request := protocol.LocateRequest{UUID: uuid, StartsIf: []protocol.Presence{protocol.Absent}}
	if !record.Departure.Undefines || record.Departure.IsUndefined {
		request.StartsIf = append(request.StartsIf, protocol.ShutOff)
	}
	location, err := f.check(ctx, *record.Departure, request, request.StartsIf)
	if err != nil {
		return err
	}
	return f.guests().Reclaim(uuid, location.Generation)
}

// CheckCopy fails if the definition here is one that a guest has left, and another host has the guest.
// Sending it on would make two of them.
func (f Finder) CheckCopy(ctx context.Context, uuid string) error {
	record, err := f.guests().Load(uuid)
	if err != nil || record.Departure == nil {
		return err
	}
	_, err = f.check(ctx, *record.Departure, protocol.LocateRequest{UUID: uuid}, []protocol.Presence{protocol.Absent})
	return err
}

func (f Finder) check(
	ctx context.Context, went ownership.Departure, request protocol.LocateRequest, allowed []protocol.Presence,
) (protocol.Location, error) {
	location, err := f.Ask(ctx, went.Peer, request)
	return location, f.judge(went, request.UUID, location, err, allowed)
}

// judge takes what the peer has answered, or why it has not.
func (f Finder) judge(
	went ownership.Departure, uuid string, location protocol.Location, err error, allowed []protocol.Presence,
) error {
	peer, when := went.Peer.NameIn(f.Settings), went.Time.Local().Format(time.DateTime)
	if err != nil && went.IsUndefined {
		return nil // Whoever has defined the guest anew has given up on that host.
	} else if err != nil {
		return fmt.Errorf("%w to %s at %s, and that host cannot say whether it has it (%s). If it is gone for good, "+
			"run `handoff forget %s`", ErrElsewhere, peer, when, err.Error(), uuid)
	}
	if slices.Contains(allowed, location.Presence) {
		return nil
	}
	hosts := slices.Insert(location.Via, 0, peer)
	if wasStartedThere := went.Handoff == ""; wasStartedThere && location.Presence == protocol.Active {
		return fmt.Errorf("%w: at %s it was started from an older copy on another host, and it runs on %s. "+
			"That lacks what it wrote here, so save what you need from its disks here before `virsh undefine`",
			ErrElsewhere, when, hosts[len(hosts)-1])
	}
	route := strings.Join(hosts, " and on to ")
	switch location.Presence {
	case protocol.Active:
		return fmt.Errorf("%w to %s, and runs there; remove the definition that it left here with `virsh undefine`",
			ErrElsewhere, route)
	case protocol.ShutOff:
		return fmt.Errorf("%w to %s, and is shut off there; what it left here is as of %s. Move it back, "+
			"or undefine it there to go back to that", ErrElsewhere, route, when)
	}
	return fmt.Errorf("%w to %s, where a move of it is not settled; see `handoff status` there",
		ErrElsewhere, route)
}
