package source

import (
	"context"
	"fmt"
	"time"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/negotiate"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source/native"
	"handoff/migrate/rpc"
)

var qemuWithSoundTCG = virt.Version{Major: 9}

// Prepare answers libvirt's call of that name, which came on conn. If it fails, only Close may follow.
func (t *Transfer) Prepare(m *rpc.Migration, conn *rpc.Conn, call rpc.Header) (rpc.Prepared, error) {
	if m.Flags.Has(rpc.Tunnelled) {
		t.tunnelled = newTunnelledStream(t.tasks.Context(), conn, call)
	}
	prepared, err := t.prepare(m)
	if err != nil {
		t.tasks.Fail(err)
		return prepared, t.tasks.Cause() // After an abort, err says only that a connection was closed.
	}
	return prepared, nil
}

func (t *Transfer) prepare(m *rpc.Migration) (prepared rpc.Prepared, err error) {
	t.flags = m.Flags
	t.cookie = m.Cookie
	if t.point() != nil {
		xml, err := domxml.WithoutOverlays(m.Get(rpc.DomainXML))
		if err != nil {
			return prepared, err
		}
		m.Set(rpc.DomainXML, xml)
	}
	wanted, err := domxml.ParseDefinition(m.Get(rpc.DomainXML))
	if err != nil {
		return prepared, err
	}
	var obstacles plan.Obstacles
	arguments, err := protocol.ArgumentsForPeer(m, t.client.Extensions)
	if err != nil {
		return prepared, err
	}
	endpoint, err := native.ChooseEndpoint(t.tasks.Context(), m, t.client, t.settings.BorrowQEMUCertificate)
	obstacles.Add(err)
	request := t.newPlanRequest(arguments, wanted)
	if m.Flags.Has(rpc.Offline) {
		return t.prepareOffline(m, request, wanted)
	}
	reply, err := t.prepareBothHosts(m, request, wanted, obstacles)
	if err != nil {
		return prepared, err
	}
	prepared, err = rpc.ParsePrepared(protocol.PrepareProcedure(t.flags), reply.Libvirt)
	if err != nil {
		return prepared, err
	}
	if err := t.assemble(m, wanted, reply); err != nil {
		return prepared, err
	}
	return t.run(m, endpoint, prepared)
}

func (t *Transfer) newPlanRequest(arguments []byte, wanted *domxml.Definition) *protocol.PlanRequest {
	request := &protocol.PlanRequest{
		ID: journal.NewID(), Arguments: arguments, Autostart: t.autostarts, IsStopped: t.stopped != nil,
		Tracked: t.host.Tracker.Tracks(wanted.UUID), KeepsMemory: t.host.Caches.KeepsMemory(wanted.UUID),
		KeepsPartial: t.job != nil,
	}
	// Whoever uses `virsh migrate` may count on the disks that are left, so only a move turns a replica round.
	if t.job == nil {
		return request
	}
	if replica := t.host.ReplicaOn(t.client.Peer, wanted.UUID); replica != nil {
		request.Replica = &replica.JobOrder
	}
	return request
}

// prepareBothHosts returns the destination's reply to Prepare.
func (t *Transfer) prepareBothHosts(
	m *rpc.Migration, request *protocol.PlanRequest, wanted *domxml.Definition, found plan.Obstacles,
) (reply protocol.Reply, err error) {
	if err := t.begin(request.ID, wanted); err != nil {
		return reply, err
	}
	if err := t.plan(m, request, found); err != nil {
		return reply, err
	}
	if err := t.settlement.start(request.Disks); err != nil {
		return reply, fmt.Errorf("take room for the handoff's records: %w", err)
	}
	if err := t.beginTether(); err != nil {
		return reply, err
	}
	accepted, err := t.disks.PrepareRequest(t.host.Tracker)
	if err != nil {
		return reply, err
	}
	return t.callPrepare(accepted, wanted)
}

// prepareOffline moves only a definition.
func (t *Transfer) prepareOffline(
	m *rpc.Migration, request *protocol.PlanRequest, wanted *domxml.Definition,
) (rpc.Prepared, error) {
	ctx, runs := t.tasks.Context(), false
	err := virt.WithDomain(ctx, wanted.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
		runs = state != virt.Off
		if domain != nil {
			request.Naming, err = negotiate.DescribeNaming(t.host, t.client, *domain, m.Get(rpc.DomainXML))
		}
		return err
	})
	if err != nil {
		return rpc.Prepared{}, err
	}
	// An operator may send the definition after the guest, so one that has left is not refused.
	if err := t.host.Journal().CheckDeparture(wanted.UUID, runs); err != nil {
		return rpc.Prepared{}, err
	}
	if _, err := t.client.Call(ctx, protocol.Request{Plan: request}); err != nil {
		return rpc.Prepared{}, err
	}
	reply, err := t.callPrepare(&protocol.PrepareRequest{}, wanted)
	if err != nil {
		return rpc.Prepared{}, err
	}
	return rpc.ParsePrepared(protocol.PrepareProcedure(t.flags), reply.Libvirt)
}

// begin finds the guest, and makes the handoff known on this host.
func (t *Transfer) begin(id string, wanted *domxml.Definition) (err error) {
	ctx := t.tasks.Context()
	if err := t.own(wanted.UUID, t.stopped != nil); err != nil {
		return err
	}
	t.guest, err = findGuest(ctx, t.host.Lifetime, wanted.UUID, t.stopped != nil)
	if err != nil {
		return err
	}
	explainSession := t.tasks.Explain // No task that can fail has started yet.
	t.tasks.Explain = func(err error) error { return explainSession(t.guest.libvirt.Explain(err)) }
	if err := t.service.supersede(ctx, wanted.UUID, t.client.Peer); err != nil {
		return err
	}
	record := journal.Outgoing{
		Handoff: journal.Handoff{
			ID: id, Domain: t.guest.Name(), UUID: wanted.UUID, Peer: t.client.Peer, Started: time.Now(),
		},
		QEMU: t.guest.qemu, WasRunning: t.guest.wasRunning, Undefines: t.flags.Has(protocol.UndefineSource),
	}
	if t.guest.isStopped {
		record.IsStopped = true
		record.KeepsSource = t.stopped.KeepsSource
		record.Undefines = !t.stopped.KeepsSource
	}
	record.NoteKey(t.settings.Config)
	t.settlement = t.service.addSettlement(record, t.abortUnlessCommitted)
	t.settlement.Progress.FollowLink(t.client.Session)
	if t.job != nil {
		t.job.settlement.Store(t.settlement)
	}
	t.settlement.Progress.Log.Info("handoff starts")
	t.warnOfOldReleases(wanted)
	return t.settlement.Scripts.Start(ctx)
}

func (t *Transfer) warnOfOldReleases(wanted *domxml.Definition) {
	if wanted.Emulated && !t.guest.isStopped && qemuWithSoundTCG.After(t.guest.qemuVersion) {
		t.settlement.Progress.Warn("without KVM, QEMU before 9.0 can lose a guest's writes in any live migration; " +
			"upgrade QEMU, or migrate without --live")
	}
	if t.autostarts && !t.client.Extensions.Has(protocol.Autostart) {
		t.settlement.Progress.Warn("the peer's release of Handoff does not take over autostart; " +
			"run `virsh autostart` for the guest there")
	}
}

// callPrepare adds this host's other bases, and the guest's group, to the request. Its deadline is later than the
// destination's own, whose error says more.
func (t *Transfer) callPrepare(
	request *protocol.PrepareRequest, wanted *domxml.Definition,
) (reply protocol.Reply, err error) {
	request.DedupOffer, err = pipeline.Offer(t.host, request.Bases, wanted.Memory)
	if err != nil {
		return reply, err
	}
	request.Group = pipeline.OfferGroup(t.host, wanted)
	limit := 2*t.settings.LinkTimeout.Duration + virt.CallLimit
	late := fmt.Errorf("peer %s has not prepared for the guest within %s", t.client.Peer, limit)
	ctx, cancel := context.WithTimeoutCause(t.tasks.Context(), limit, late)
	defer cancel()
	return t.client.Call(ctx, protocol.Request{Prepare: request})
}
