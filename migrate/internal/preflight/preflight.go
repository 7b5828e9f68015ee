// Package preflight takes a guest through a handoff's plan, and no further. It needs no daemon on this host.
package preflight

import (
	"context"
	"errors"
	"fmt"

	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/internal/qemutls"
	"handoff/migrate/rpc"
)

// Check says what would keep a running guest from moving to a peer. An error means that this
// could not be found out.
func Check(ctx context.Context, host *local.Host, peer, name string, way control.Way) (check control.Check, err error) {
	conn, err := virt.ConnectWithin(ctx)
	if err != nil {
		return check, err
	}
	defer conn.Close()
	domain, err := conn.Lookup(name)
	if err != nil {
		return check, err
	}
	check = control.Check{Domain: domain.Name(), Peer: peer, Obstacles: []string{}, Warnings: []string{}}
	if err := checkIdle(domain); err != nil {
		check.Obstacles = []string{err.Error()}
		return check, nil // That is the answer.
	}
	client, err := protocol.Dial(ctx, host.Settings().Config, peer)
	if err != nil {
		return check, err
	}
	defer client.Close()
	if _, err := client.Greet(ctx); err != nil {
		return check, err
	}
	negotiation := &plan.Negotiation{Host: host, Client: client, Libvirt: conn, Domain: domain}
	if way.WithRecords {
		if negotiation.Records, err = domain.Records(); err != nil {
			return check, err
		}
	}
	plans, err := negotiate(ctx, negotiation, FlagsOf(way))
	for _, each := range plans {
		if each.Note != "" && each.Action != protocol.Refuse {
			check.Warnings = append(check.Warnings, each.Note)
		}
	}
	if obstacles, isRefusal := errors.AsType[plan.Obstacles](err); isRefusal {
		check.Obstacles, err = obstacles, nil
	} else if _, isPeers := errors.AsType[*rpc.Error](err); isPeers {
		check.Obstacles, err = []string{err.Error()}, nil
	}
	return check, err
}

func checkIdle(domain virt.Domain) error {
	state, err := domain.State()
	if err != nil {
		return err
	}
	if state == virt.Off {
		return errors.New("it does not run, and libvirt migrates only a guest that does")
	}
	if job, err := domain.Job(); err != nil || job.Active {
		return errors.Join(err, errors.New("it is being migrated, saved or backed up"))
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

func negotiate(ctx context.Context, n *plan.Negotiation, flags rpc.Flags) ([]protocol.LayerPlan, error) {
	qemu, err := qemuproc.Find(n.Domain.Name())
	if err != nil {
		return nil, err
	}
	n.QEMU = qemu.PID
	// libvirt would refuse for records of snapshots alone, which it will not have when it is asked in earnest.
	if len(n.Records.Snapshots) == 0 {
		if err := n.Domain.CheckMigratable(uint32(flags)); err != nil {
			n.Obstacles.Add(fmt.Errorf("libvirt refuses: %w", err))
		}
	}
	xml, err := n.Domain.MigratableXML()
	if err != nil {
		return nil, err
	}
	n.Migration = &rpc.Migration{Flags: flags}
	n.Migration.Set(rpc.DomainXML, xml)
	arguments, err := protocol.ArgumentsForPeer(n.Migration, n.Client.Extensions)
	if err != nil {
		return nil, err
	}
	return n.Run(ctx, &protocol.PlanRequest{ID: journal.NewID(), Arguments: arguments, IsCheck: true})
}
