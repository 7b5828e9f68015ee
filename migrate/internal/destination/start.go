package destination

import (
	"context"
	"fmt"
	"time"

	"handoff/internal/virt"
	"handoff/migrate/internal/destination/incoming"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemutls"
	"handoff/migrate/rpc"
)

// startQEMU returns libvirt's reply to Prepare. The sink may call it too.
func (t *transfer) startQEMU() ([]byte, error) {
	if t.guest.isStopped {
		return nil, nil
	}
	client, err := dialLibvirt(t.ctx)
	if err != nil {
		return nil, err
	}
	q := incoming.New(client, t.cancel)
	defer t.qemu.Store(q)
	context.AfterFunc(t.ctx, func() { q.CloseFor(context.Cause(t.ctx)) })

	limit := t.host.Settings().LinkTimeout.Duration
	deadline := time.AfterFunc(limit, func() {
		t.cancel(fmt.Errorf("QEMU has not started, or libvirt has not answered, within link_timeout, %s", limit))
	})
	defer deadline.Stop()
	payload, err := t.callPrepare(q)
	if err != nil && t.ctx.Err() != nil {
		return nil, context.Cause(t.ctx)
	}
	return payload, err
}

func (t *transfer) callPrepare(q *incoming.QEMU) ([]byte, error) {
	m, mirrors := t.guest.migration, t.disks.Mirrors()
	keepOnLoopback(m, mirrors)
	m.Cookie = withoutBitmapsOfCopiedFiles(m.Cookie, t.disks.Layers())
	if settings := qemutls.ReadSettings(); settings.Forced && m.Flags.Has(rpc.TLS) {
		q.TLS = settings.ClientConfig()
	} else {
		m.Flags &^= rpc.TLS // It would protect only loopback.
	}
	payload, err := t.prepareWithStartAllowed(q)
	if err != nil {
		return nil, t.guest.addLackedNetworks(err)
	}
	if t.guest.isOffline() {
		return payload, nil
	}
	process, err := t.settlement.noteQEMU()
	if err != nil {
		return nil, err
	}
	q.Watch(process)
	if m.Flags.Has(rpc.Tunnelled) {
		return payload, nil
	}
	toSource := func(message []byte) error { return t.link.send(protocol.Reply{ReturnPath: message}) }
	return payload, q.Connect(payload, mirrors, toSource)
}

// prepareWithStartAllowed has the hook let the guest start for the length of the call, and at no other time.
func (t *transfer) prepareWithStartAllowed(q *incoming.QEMU) ([]byte, error) {
	if t.settlement != nil {
		t.settlement.startsQEMU.Store(true)
		defer t.settlement.startsQEMU.Store(false)
	}
	return q.Prepare(t.guest.migration)
}

// keepOnLoopback replaces the addresses that were meant for the source to reach, and
// has libvirt export only the disks that we fill.
func keepOnLoopback(m *rpc.Migration, mirrors []*plan.Layer) {
	for _, name := range []string{
		rpc.MigrateURI, rpc.ListenAddress, rpc.DisksPort, rpc.DisksURI, rpc.MigrateDisks, rpc.TargetZero,
	} {
		m.Set(name)
	}
	if !m.Flags.Has(rpc.Tunnelled) {
		m.Set(rpc.MigrateURI, "tcp://127.0.0.1")
		m.Set(rpc.ListenAddress, "127.0.0.1")
	}
	var targets []string
	for _, l := range mirrors {
		targets = append(targets, l.Disk.Target)
	}
	m.Set(rpc.MigrateDisks, targets...)
	// Either flag has libvirt export the disks, but with the second it refuses a network disk.
	m.Flags = m.Flags&^rpc.CopyIncremental | rpc.CopyAll
	if len(targets) == 0 {
		m.Flags &^= rpc.CopyStorage | rpc.SyncWrites
	}
}

// restartQEMU is called by the sink, once a backing file that QEMU has read too early is whole.
func (t *transfer) restartQEMU() error {
	t.closeQEMU()
	err := virt.WithDomain(t.ctx, t.guest.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
		for state != virt.Off && err == nil {
			time.Sleep(20 * time.Millisecond)
			state, err = domain.State()
		}
		return err
	})
	if err != nil {
		return err
	}
	_, err = t.startQEMU()
	return err
}

func (t *transfer) closeQEMU() {
	if q := t.qemu.Load(); q != nil {
		q.Close()
	}
}
