package destination

import (
	"context"
	"fmt"
	"net/url"
	"strconv"
	"time"

	"handoff/internal/virt"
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
	q := newIncomingQEMU(client, dialLoopback, t.cancel)
	defer t.qemu.Store(q)
	context.AfterFunc(t.ctx, func() { q.closeFor(context.Cause(t.ctx)) })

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

func (t *transfer) callPrepare(q *incomingQEMU) ([]byte, error) {
	m, mirrors := t.guest.migration, t.disks.with(protocol.Mirror)
	keepOnLoopback(m, mirrors)
	if settings := qemutls.ReadSettings(); settings.Forced && m.Flags.Has(rpc.TLS) {
		q.tls = settings.ClientConfig()
	} else {
		m.Flags &^= rpc.TLS // It would protect only loopback.
	}
	procedure := protocol.PrepareProcedure(m.Flags)
	payload, err := t.callAsArrival(q, procedure, m.Encode(procedure))
	if err != nil {
		return nil, t.guest.addLackedNetworks(err)
	}
	if t.guest.isOffline() {
		return payload, nil
	}
	q.process, err = t.settlement.noteQEMU()
	if err != nil {
		return nil, err
	}
	q.logSize = q.process.LogSize()
	context.AfterFunc(q.libvirt.Context(), func() { q.report(context.Cause(q.libvirt.Context())) })
	if procedure == rpc.PrepareTunnel {
		return payload, nil
	}
	ports, err := portsOf(payload)
	if err != nil {
		return nil, err
	}
	toSource := func(message []byte) error { return t.link.send(protocol.Reply{ReturnPath: message}) }
	return payload, q.connect(ports, mirrors, toSource)
}

// callAsArrival has the hook let the guest start for the length of the call, and at no other time.
func (t *transfer) callAsArrival(q *incomingQEMU, procedure rpc.Procedure, arguments []byte) ([]byte, error) {
	if t.settlement != nil {
		t.settlement.startsQEMU.Store(true)
		defer t.settlement.startsQEMU.Store(false)
	}
	return q.libvirt.Call(procedure, arguments)
}

// keepOnLoopback replaces the addresses that were meant for the source to reach, and
// has libvirt export only the disks that we fill.
func keepOnLoopback(m *rpc.Migration, mirrors []*layer) {
	for _, name := range []string{rpc.MigrateURI, rpc.ListenAddress, rpc.DisksPort, rpc.DisksURI, rpc.MigrateDisks, rpc.TargetZero} {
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

// portsOf reads libvirt's reply to a Prepare that is not tunnelled.
func portsOf(payload []byte) (qemuPorts, error) {
	prepared, err := rpc.ParsePrepared(rpc.Prepare, payload)
	if err != nil {
		return qemuPorts{}, err
	}
	uri, err := url.Parse(prepared.URI)
	if err != nil {
		return qemuPorts{}, fmt.Errorf("libvirt's address for QEMU: %w", err)
	}
	cookie, err := rpc.ParseCookie(prepared.Cookie)
	if err != nil {
		return qemuPorts{}, err
	}
	return qemuPorts{memory: uri.Port(), mirrors: strconv.Itoa(cookie.NBD.Port)}, nil
}

// restartQEMU is for the sink.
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
		q.close()
	}
}
