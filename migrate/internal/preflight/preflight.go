// Package preflight takes a guest through a handoff's plan, and no further. It needs no daemon on this host.
package preflight

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/negotiate"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/internal/qemutls"
	"handoff/migrate/rpc"
)

// ErrBusy means that libvirt has a job for the guest.
var ErrBusy = errors.New("it is being migrated, saved or backed up")

// Check says what would keep a guest from a live migration in one way. An error means that this could not be found out.
func Check(ctx context.Context, host *local.Host, peer, name string, way control.Way) (control.Check, error) {
	only := func(virt.Domain, virt.State) []Choice { return []Choice{{Way: way}} }
	choice, err := firstUnobstructed(ctx, host, peer, name, only)
	return choice.Check, err
}

// firstUnobstructed returns the first of a guest's ways that meets no obstacle, or else the last.
func firstUnobstructed(
	ctx context.Context, host *local.Host, peer, name string, waysOf func(virt.Domain, virt.State) []Choice,
) (choice Choice, err error) {
	conn, err := virt.ConnectWithin(ctx)
	if err != nil {
		return choice, err
	}
	defer conn.Close()
	defer func() { err = conn.Explain(err) }()
	domain, err := conn.Find(name)
	if err != nil {
		return choice, err
	}
	state, err := domain.State()
	if err != nil {
		return choice, err
	}
	for _, choice = range waysOf(domain, state) {
		negotiation := &negotiate.Negotiation{
			Host: host, Libvirt: conn, Domain: domain, IsStopped: choice.IsStopped, Point: choice.Point,
		}
		choice.Check, err = try(ctx, negotiation, peer, choice.Way)
		choice.hasPartial = negotiation.HasPartial
		choice.hasManyHoles = negotiation.HasManyHoles
		if err != nil || len(choice.Obstacles) == 0 {
			break
		}
	}
	return choice, err
}

// try checks one way. It has a session of its own, since a peer's refusal may end it.
func try(ctx context.Context, n *negotiate.Negotiation, peer string, way control.Way) (check control.Check, err error) {
	check = control.Check{Domain: n.Domain.Name(), Peer: peer, Obstacles: []string{}, Warnings: []string{}}
	if err := checkIdle(ctx, n); err != nil {
		check.Obstacles = []string{err.Error()}
		return check, nil // This is an obstacle, and no failure of the check.
	}
	n.Client, err = protocol.DialAndGreet(ctx, n.Host.Settings().Config, peer)
	if err != nil {
		return check, err
	}
	defer n.Client.Close()
	err = askPeer(ctx, n, way)
	check.Warnings = append(check.Warnings, n.Warnings...)
	if obstacles, isRefusal := errors.AsType[plan.Obstacles](err); isRefusal {
		check.Obstacles, err = obstacles, nil
	} else if _, isPeers := errors.AsType[*rpc.Error](err); isPeers {
		check.Obstacles, err = []string{err.Error()}, nil
	}
	return check, err
}

func checkIdle(ctx context.Context, n *negotiate.Negotiation) error {
	record, _ := n.Host.Guests().Load(n.Domain.UUID()) // CheckDeparture reports a record that cannot be read.
	if err := cmp.Or(record.CheckDeflated(), record.CheckNoOverlays()); err != nil {
		return err
	}
	if err := n.Host.CheckDeparture(ctx, n.Domain.UUID(), n.IsStopped); err != nil || n.IsStopped {
		return err
	}
	state, err := n.Domain.State()
	if err != nil {
		return err
	}
	if state == virt.Off {
		return errors.New("it does not run, and libvirt migrates only a guest that does; " +
			"`handoff move` takes one that is shut off")
	}
	if job, err := n.Domain.Job(); err != nil || job.Active {
		return errors.Join(err, ErrBusy)
	}
	return nil
}

// FlagsOf returns the flags of a live migration in this way.
func FlagsOf(way control.Way) rpc.Flags {
	flags := rpc.Live
	switch {
	case way.Tunnelled:
		flags |= protocol.PeerToPeer | rpc.Tunnelled | protocol.Unsafe
	case way.Uncopied:
		flags |= protocol.Unsafe
	case way.Incremental:
		flags |= rpc.CopyIncremental
	default:
		flags |= rpc.CopyAll
	}
	if way.Persistent {
		flags |= rpc.Persist
	}
	if qemutls.ReadSettings().Forced && !way.Tunnelled {
		flags |= rpc.TLS
	}
	return flags
}

func askPeer(ctx context.Context, n *negotiate.Negotiation, way control.Way) (err error) {
	n.Obstacles.Add(n.Host.Journal().CheckRoom())
	if way.WithRecords {
		if n.Records, err = n.Domain.Records(); err != nil {
			return err
		}
	}
	if n.IsStopped {
		n.Migration, err = negotiate.MigrationWhenStopped(n.Domain)
	} else {
		err = beginLive(ctx, n, FlagsOf(way))
	}
	if err != nil {
		return err
	}
	arguments, err := protocol.ArgumentsForPeer(n.Migration, n.Client.Extensions)
	if err != nil {
		return err
	}
	request := &protocol.PlanRequest{ID: journal.NewID(), Arguments: arguments, IsCheck: true, IsStopped: n.IsStopped}
	_, err = n.Run(ctx, request)
	return err
}

// beginLive takes libvirt's part in a live migration, as far as its Prepare.
func beginLive(ctx context.Context, n *negotiate.Negotiation, flags rpc.Flags) error {
	qemu, err := qemuproc.Find(n.Domain.Name())
	if err != nil {
		return err
	}
	n.QEMU = qemu.PID
	// During a backup, libvirt's check waits 30 s for a lock that it holds itself, and fails.
	lock, err := n.Host.Guests().LockBackups(ctx, n.Domain.UUID())
	if err != nil {
		return err
	}
	defer lock.Release()
	// With that lock free, a backup of ours can only be that of a daemon which has died.
	if err := n.Domain.EndBackup(ctx); err != nil {
		return err
	}
	// libvirt refuses any guest with snapshot metadata, but the move itself will have taken that out first.
	if len(n.Records.Snapshots) == 0 {
		if err := n.Domain.CheckMigratable(uint32(flags)); err != nil {
			n.Obstacles.Add(fmt.Errorf("libvirt refuses: %w", err))
		}
	}
	xml, err := n.Domain.MigratableXML()
	n.Migration = &rpc.Migration{Flags: flags}
	n.Migration.Set(rpc.DomainXML, xml)
	return err
}
