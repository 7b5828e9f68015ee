package mover

import (
	"context"
	"errors"

	"handoff/internal/trim"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/preflight"
	"handoff/migrate/internal/snapshots"
	"handoff/migrate/rpc"
)

// A guest is a domain as a job finds it.
type guest struct{ uuid, name string }

// A domain is what a job does with one of libvirt's.
type domain interface {
	snapshots.Domain
	Autostarts() (bool, error)
	SetAutostart(isOn bool) error
	StoredXML() (string, error)
	Records() (domxml.Records, error)
	ForgetSnapshots(domxml.Records) error
	PollBalloon(seconds int32) error
	Undefine() error
}

// A hypervisor is this host's libvirt.
type hypervisor interface {
	find(ctx context.Context, key string) (guest, error)
	// withDomain passes nil for a domain that libvirt does not know.
	withDomain(ctx context.Context, uuid string, use func(domain, virt.State) error) error
	choose(ctx context.Context, peer, uuid string) (preflight.Choice, error)
	trimmer(uuid string) trimmer
	// migrate returns when the migration has ended.
	migrate(uuid, uri string, flags rpc.Flags) error
}

type realLibvirt struct{ host *local.Host }

func (realLibvirt) find(ctx context.Context, key string) (found guest, err error) {
	err = virt.WithConn(ctx, func(conn *virt.Conn) error {
		domain, err := conn.Find(key)
		found = guest{uuid: domain.UUID(), name: domain.Name()}
		return err
	})
	return found, err
}

func (realLibvirt) withDomain(ctx context.Context, uuid string, use func(domain, virt.State) error) error {
	return virt.WithDomain(ctx, uuid, func(_ *virt.Conn, found *virt.Domain, state virt.State) error {
		if found == nil {
			return use(nil, state)
		}
		return use(found, state)
	})
}

func (l realLibvirt) choose(ctx context.Context, peer, uuid string) (preflight.Choice, error) {
	return preflight.Choose(ctx, l.host, peer, uuid)
}

func (l realLibvirt) trimmer(uuid string) trimmer { return trim.NewGuest(l.host.Guests(), uuid) }

func (l realLibvirt) migrate(uuid, uri string, flags rpc.Flags) error {
	conn, err := virt.ConnectWithin(l.host.Lifetime) // It must outlast an abort, to learn how that ends.
	if err != nil {
		return err
	}
	defer conn.Close()
	domain, err := conn.Lookup(uuid)
	if err != nil {
		return conn.Explain(err)
	}
	return conn.Explain(domain.Migrate(uri, uint32(flags)))
}

func isGone(err error) bool { return errors.Is(err, virt.ErrNoDomain) }
