package locate

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/protocol"
)

// maxHosts ends a request that goes round in a circle. That can happen if the hosts' records lack their keys.
const maxHosts = 16

// Answer tells the named peer where a guest is, as far as this host can find out.
func (f Finder) Answer(ctx context.Context, peer string, request protocol.LocateRequest) (protocol.Location, error) {
	location, err := f.locate(ctx, peer, request)
	if len(location.Via) == 0 {
		record, _ := f.guests().Load(request.UUID) // One that cannot be read names no overlay.
		location.HasOverlays = len(record.Overlays) > 0
		location.Generation = record.Newest()
	}
	return location, err
}

func (f Finder) locate(ctx context.Context, peer string, request protocol.LocateRequest) (protocol.Location, error) {
	if len(request.Asked) > maxHosts {
		return protocol.Location{}, fmt.Errorf("the guest has been followed through %d hosts", maxHosts)
	}
	if !domxml.IsUUID(request.UUID) {
		return protocol.Location{}, errors.New("the question names no guest")
	}
	// The lock keeps a move from changing the answer while we look. A move that is about to end is waited for.
	lock, lockErr := f.guests().Lock(ctx, request.UUID, time.Second)
	defer lock.Release()
	here, err := presenceOf(ctx, request.UUID)
	switch {
	case err != nil:
		return protocol.Location{}, err
	case here == protocol.Active:
		return protocol.Location{Presence: here, HasLostDisk: request.ChecksDisks && hasLostDisk(ctx, request.UUID)}, nil
	case errors.Is(lockErr, ownership.ErrLocked):
		return protocol.Location{Presence: protocol.InTransit}, nil
	case lockErr != nil:
		return protocol.Location{}, lockErr
	}
	return f.answerInactive(ctx, ownership.PeerNamed(f.Settings, peer), request, here)
}

func (f Finder) answerInactive(
	ctx context.Context, asker ownership.Peer, request protocol.LocateRequest, here protocol.Presence,
) (location protocol.Location, err error) {
	err = journal.Journal(f.StateDir).CheckStart(request.UUID)
	if errors.Is(err, journal.ErrUnsettled) {
		return protocol.Location{Presence: protocol.InTransit}, nil
	} else if err != nil {
		return location, err
	}
	record, err := f.guests().Load(request.UUID)
	if err != nil {
		return location, err
	}
	location.Presence = here
	departure := record.Departure
	if record.IsFenced() {
		departure = &ownership.Departure{Peer: record.Latest.Holder}
	}
	switch {
	case record.Move != nil:
		location.Presence = protocol.InTransit
	case departure == nil && here == protocol.ShutOff && request.ChecksDisks:
		if location.HasLostDisk, err = lacksDisk(ctx, request.UUID); err != nil {
			return location, err
		}
	case departure == nil:
	case departure.Peer.NameIn(f.Settings) == asker.Name || slices.Contains(request.Asked, departure.Peer.Key):
		location.Presence = protocol.Absent // Any definition here is older than the asker's.
	default:
		next := departure.Peer.NameIn(f.Settings)
		location, err = f.Ask(ctx, departure.Peer, request)
		if err != nil {
			//nolint:errorlint // A libvirt error inside would be reported alone.
			return location, fmt.Errorf("the guest has gone on to %s, which cannot be asked: %v", next, err)
		}
		location.Via = slices.Insert(location.Via, 0, next)
	}
	if !slices.Contains(request.StartsIf, location.Presence) || here == protocol.Absent && record.Departure == nil {
		return location, nil
	}
	isActive, err := f.yieldTo(ctx, asker, request.UUID)
	if isActive {
		location = protocol.Location{Presence: protocol.Active}
	}
	return location, err
}

// yieldTo records that the guest is now the asker's, so that the hook refuses to start it here. If the guest has
// just started here, it reports that and leaves the record as it was.
func (f Finder) yieldTo(ctx context.Context, asker ownership.Peer, uuid string) (isActive bool, err error) {
	var former *ownership.Departure
	err = f.guests().Edit(uuid, func(record *ownership.GuestRecord) {
		former = record.Departure
		record.Departure = &ownership.Departure{Peer: asker, Time: time.Now()}
	})
	if err != nil {
		return false, err
	}
	// A start takes no lock. But libvirt shows the domain as active before it calls the hook. So either the hook
	// sees the record that we have just written, or we see the start now.
	here, err := presenceOf(ctx, uuid)
	if err == nil && here != protocol.Active {
		return false, nil
	}
	undoErr := f.guests().Edit(uuid, func(record *ownership.GuestRecord) { record.Departure = former })
	return err == nil, errors.Join(err, undoErr)
}

func presenceOf(ctx context.Context, uuid string) (presence protocol.Presence, err error) {
	err = virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		switch {
		case domain == nil:
			presence = protocol.Absent
		case state == virt.Off:
			presence = protocol.ShutOff
		default:
			presence = protocol.Active
		}
		return nil
	})
	return presence, err
}

func hasLostDisk(ctx context.Context, uuid string) (hasLost bool) {
	// A failure shows nothing about the disks.
	_ = virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) error {
		hasLost = domain != nil && domain.HasLostDisk()
		return nil
	})
	return hasLost
}

// lacksDisk reports whether a disk that a guest writes to is not where its definition says.
func lacksDisk(ctx context.Context, uuid string) (lacks bool, err error) {
	err = virt.WithDomain(ctx, uuid, func(conn *virt.Conn, domain *virt.Domain, _ virt.State) error {
		if domain == nil {
			return virt.ErrNoDomain
		}
		definition, err := domain.Definition()
		if err != nil {
			return err
		}
		lacks = hasMissingDisk(conn, definition)
		return nil
	})
	return lacks, err
}

// hasMissingDisk is also true of a disk whose pool is not there.
func hasMissingDisk(conn *virt.Conn, definition *domxml.Definition) bool {
	return conn.Locate(definition) != nil || slices.ContainsFunc(definition.Disks, isMissing)
}

func isMissing(disk domxml.Disk) bool {
	if disk.ReadOnly || disk.Path == "" {
		return false
	}
	_, err := os.Stat(disk.Path)
	return err != nil
}
