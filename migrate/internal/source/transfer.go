package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"handoff/internal/control"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

var (
	errTooLate = errors.New("it is too late to abort the handoff; `handoff status` shows how it ends")

	qemuWithSoundTCG = virt.Version{Major: 9}
)

// A transfer sends one guest. The proxy calls prepare, finish and close, in that order. It
// wires these parts together, each of which owns its state and runs its own goroutines:
//
//	memory      QEMU's stream, from the tunnel or the native socket, to the encoder
//	disks       files and mirrors, pass by pass, to the encoder
//	encoder     segments, to the link
//	tuner       measurements to the controller, and its mode to the encoder
//	switchover  when the guest pauses, and for how long it may
type transfer struct {
	service  *Service
	host     *local.Host
	settings *local.Settings
	client   *protocol.Client
	// caller ends when libvirt, or virsh, closes its connection.
	caller context.Context
	tasks  *tasks
	phases *phases
	flags  rpc.Flags
	// autostarts means that the guest is to start with its new host.
	autostarts bool
	// cookie is the one that came with Prepare.
	cookie []byte
	// qemuFreed is set once a transfer that has ended may cut off QEMU's stream.
	qemuFreed *syncx.Latch
	// switched is set once QEMU has switched to post-copy; see postcopy.go.
	switched  *syncx.Latch
	switching sync.Once

	// These are nil for an offline migration.
	guest      *guest
	settlement *Settlement
	disks      *diskSender

	// These are nil until the destination has prepared.
	encoder    *pipeline.Sender
	memory     *memorySender
	tuner      *tuner
	switchover *switchover

	// Memory comes through one of these.
	tunnel *tunnel
	native *nativeMemory

	ending
}

func newTransfer(caller context.Context, service *Service, client *protocol.Client) *transfer {
	t := &transfer{
		service: service, host: service.host, settings: service.host.Settings(), client: client, caller: caller,
		tasks: newTasks(service.host.Lifetime, client.Explain), phases: newPhases(), qemuFreed: syncx.NewLatch(), switched: syncx.NewLatch(),
		ending: ending{tasksEnded: syncx.NewLatch(), reported: syncx.NewLatch()},
	}
	t.tasks.start(t.followCaller)
	t.tasks.start(t.followSession)
	return t
}

// followSession ends the transfer with the session, and the session with the transfer.
func (t *transfer) followSession() error {
	select {
	case <-t.client.Context().Done():
		t.tasks.cancel(context.Cause(t.client.Context()))
	case <-t.tasks.ctx.Done():
	}
	// Closing makes the destination clear up, and frees all that waits on the link.
	if !t.phases.reached(offered) {
		t.client.Close()
	}
	return nil
}

func (t *transfer) abort(cause error) error {
	if t.phases.reached(offered) || t.switched.IsSet() {
		return errTooLate
	}
	t.tasks.cancel(cause)
	return nil
}

func (t *transfer) prepare(m *rpc.Migration) (prepared rpc.Prepared, err error) {
	t.flags = m.Flags
	t.cookie = m.Cookie
	wanted, err := virt.ParseDefinition(m.Get(rpc.DomainXML))
	if err != nil {
		return prepared, err
	}
	var obstacles plan.Obstacles
	arguments, err := protocol.ArgumentsForPeer(m, t.client.Extensions)
	if err != nil {
		return prepared, err
	}
	endpoint, err := t.chooseEndpoint(m)
	obstacles.Add(err)
	request := &protocol.PlanRequest{
		ID: journal.NewID(), Arguments: arguments, Autostart: t.autostarts,
		Tracked: t.host.Tracker.Tracks(wanted.UUID), KeepsMemory: t.host.Caches.KeepsMemory(wanted.UUID),
	}
	if m.Flags.Has(rpc.Offline) {
		return t.prepareOffline(m, request, wanted)
	}
	if err := t.begin(request.ID, wanted); err != nil {
		return prepared, err
	}
	layers, err := t.plan(m, request, obstacles)
	if err != nil {
		return prepared, err
	}
	t.disks = newDiskSender(t.tasks.ctx, layers)
	if err := t.disks.open(t.host.Tracker); err != nil {
		return prepared, err
	}
	if err := t.settlement.start(request.Disks); err != nil {
		return prepared, fmt.Errorf("write the journal: %w", err)
	}
	accepted, err := t.disks.prepareRequest(t.host.Tracker)
	if err != nil {
		return prepared, err
	}
	reply, prepared, err := t.callPrepare(accepted, wanted)
	if err != nil {
		return prepared, err
	}
	if err := t.assemble(m, wanted, reply); err != nil {
		return prepared, err
	}
	return t.run(m, endpoint, prepared)
}

// prepareOffline moves only a definition.
func (t *transfer) prepareOffline(m *rpc.Migration, request *protocol.PlanRequest, wanted *virt.Definition) (rpc.Prepared, error) {
	err := virt.WithDomain(t.tasks.ctx, wanted.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) (err error) {
		if domain != nil {
			request.Naming, err = plan.DescribeNaming(t.host, t.client, *domain, m.Get(rpc.DomainXML))
		}
		return err
	})
	if err != nil {
		return rpc.Prepared{}, err
	}
	if _, err := t.client.Call(t.tasks.ctx, protocol.Request{Plan: request}); err != nil {
		return rpc.Prepared{}, err
	}
	_, prepared, err := t.callPrepare(&protocol.PrepareRequest{}, wanted)
	return prepared, err
}

// begin finds the guest, and makes the handoff known on this host.
func (t *transfer) begin(id string, wanted *virt.Definition) (err error) {
	ctx := t.tasks.ctx
	t.guest, err = findGuest(ctx, t.host.Lifetime, wanted.UUID)
	if err != nil {
		return err
	}
	if err := t.service.supersede(ctx, wanted.UUID, t.client.Peer); err != nil {
		return err
	}
	t.settlement = t.service.addSettlement(journal.Outgoing{
		Handoff: journal.Handoff{ID: id, Domain: t.guest.Name(), UUID: wanted.UUID, Peer: t.client.Peer, Started: time.Now()},
		QEMU:    t.guest.qemu, WasRunning: t.guest.wasRunning,
	}, t.abort)
	t.settlement.status.Log.Info("handoff starts")
	if version, err := t.guest.libvirt.QEMUVersion(); err == nil && wanted.Emulated && qemuWithSoundTCG.After(version) {
		t.settlement.status.Warn("without KVM, QEMU before 9.0 can lose a guest's writes in any live migration; upgrade QEMU, or migrate without --live")
	}
	if t.autostarts && !t.client.Extensions.Has(protocol.Autostart) {
		t.settlement.status.Warn("the peer's release of Handoff does not take over autostart; run `virsh autostart` for the guest there")
	}
	return t.settlement.scripts.Start(ctx)
}

// callPrepare adds this host's other bases, and the guest's group, to the request. It leaves the destination time to
// meet its own deadline first, which says more.
func (t *transfer) callPrepare(request *protocol.PrepareRequest, wanted *virt.Definition) (reply protocol.Reply, prepared rpc.Prepared, err error) {
	request.DedupOffer, err = pipeline.Offer(t.host, request.Bases, wanted.Memory)
	if err != nil {
		return reply, prepared, err
	}
	request.Group = pipeline.OfferGroup(t.host, wanted)
	limit := 2*t.settings.LinkTimeout.Duration + virt.CallLimit
	late := fmt.Errorf("peer %s has not prepared for the guest within %s", t.client.Peer, limit)
	ctx, cancel := context.WithTimeoutCause(t.tasks.ctx, limit, late)
	defer cancel()
	reply, err = t.client.Call(ctx, protocol.Request{Prepare: request})
	if err != nil {
		return reply, prepared, err
	}
	prepared, err = rpc.ParsePrepared(protocol.PrepareProcedure(t.flags), reply.Libvirt)
	return reply, prepared, err
}

// assemble makes the parts that need the destination's reply.
func (t *transfer) assemble(m *rpc.Migration, wanted *virt.Definition, reply protocol.Reply) (err error) {
	ctx, status := t.tasks.ctx, t.settlement.status
	t.disks.dropSeedsExcept(reply.Bases)
	origins := t.disks.origins(t.host.Catalog, reply.Bases)
	t.encoder, err = pipeline.NewSender(ctx, t.host, t.settings, t.client, reply, origins)
	if err != nil {
		return err
	}
	isMember := t.host.Groups().Of(wanted).Group != ""
	t.encoder.FillsCache = isMember
	if isMember && !t.client.Extensions.Has(protocol.Asking) {
		status.Warn("the peer's release knows no groups, so the guest leaves its group; upgrade Handoff there, and add it again")
	}
	// The encoder outlasts the transfer, until the session ends, but has nothing more to do.
	go func() {
		t.tasks.fail(t.encoder.Run())
		<-t.tasksEnded.Done()
		t.encoder.Close()
	}()

	paused := syncx.NewLatch()
	t.memory = newMemorySender(t.encoder.Encoder, t.guest.qemu.FindMemory(wanted.Memory), wanted.Memory, paused)
	t.memory.keepIfAsked(t.host, t.settlement.Handoff, t.encoder.SharedBases())
	t.disks.connect(diskPeers{
		encoder: t.encoder, client: t.client, phases: t.phases, status: status, memoryBegun: t.memory.begun, paused: paused,
	})
	t.tuner = &tuner{encoder: t.encoder, memory: t.memory, status: status, started: t.settlement.Started}
	rate := newRateLimit(t.guest, t.client.Session, t.settings.Bandwidth.BytesPerSecond, m.Speed(), &t.service.admission)
	rate.apply()

	t.switchover = newSwitchover(switchoverOptions{
		guest: t.guest, flow: transferFlow{t.client, t.encoder, t.memory, t.disks, t.tuner},
		phases: t.phases, paused: paused, switched: t.switched, memoryBegun: t.memory.begun, limit: &t.settlement.limit,
		peer: t.client.Peer, roundTrip: t.client.RoundTrip, settings: &t.settings.Settings,
		onSample: func(job virt.Job) {
			status.Update(func(h *control.Handoff) { h.Pass, h.RemainingBytes = job.Pass, job.MemoryRemaining+job.DiskRemaining })
			rate.apply()
		},
		onPause: func() {
			status.Advance(control.Switching)
			t.settlement.scripts.Switchover()
		},
	})
	return nil
}

// run starts the parts. It returns the reply for libvirt, which leads QEMU to us.
func (t *transfer) run(m *rpc.Migration, endpoint endpoint, prepared rpc.Prepared) (_ rpc.Prepared, err error) {
	t.tasks.start(t.freeQEMU)
	go (&rescue{Settlement: t.settlement, guest: t.guest, memoryBegun: t.memory.begun}).run(t.tasks.ctx)
	if t.tunnel != nil {
		t.tasks.start(func() error { return t.sendMemory(t.tunnel.reader) })
	} else {
		ports := &nativePorts{endpoint: endpoint, tasks: t.tasks, qemuFreed: t.qemuFreed, qemu: t.guest.qemu, log: t.settlement.status.Log}
		t.native = &nativeMemory{
			ports: ports, client: t.client, send: t.sendMemory, streamEnded: t.memory.ended,
			mayPostCopy: t.flags.Has(rpc.PostCopy), switched: t.switched, noteSwitch: t.noteSwitch,
			channels: make(chan io.Reader, protocol.Channels(m)),
		}
		prepared, err = ports.listen(prepared, t.flags, t.native.take, t.disks.openExport)
		if err != nil {
			return prepared, err
		}
	}
	t.phases.enter(queued)
	t.tasks.start(t.awaitTurn)
	t.startIn(sendingDisks, t.disks.send)
	t.startIn(sendingDisks, func(ctx context.Context) error {
		return t.tuner.run(ctx, t.memory.expectedData()+t.disks.expectedData(t.flags.Has(rpc.CopyAll)))
	})
	if t.settings.Levelling && t.flags.Has(rpc.Live) && t.guest.wasRunning {
		t.startIn(sendingDisks, readAhead{t.memory, t.tuner, t.encoder.Common.HistoryBlocks}.run)
	}
	return prepared, t.watchQEMU()
}

// startIn runs work from a phase on.
func (t *transfer) startIn(ph phase, work func(context.Context) error) {
	t.tasks.start(func() error {
		if err := t.phases.await(t.tasks.ctx, ph); err != nil {
			return err
		}
		return work(t.tasks.ctx)
	})
}

// awaitTurn comes after Prepare, since libvirt would not pass on an abort during that.
func (t *transfer) awaitTurn() error {
	ctx := t.tasks.ctx
	turn := t.service.admission.join(ctx)
	if !turn.IsSet() {
		t.settlement.status.Advance(control.Queued)
	}
	if err := turn.Wait(ctx); err != nil {
		return err
	}
	t.phases.enter(starting)
	t.settlement.status.Advance(control.Copying)
	if err := t.encoder.Ready.Wait(ctx); err != nil {
		return err
	}
	t.phases.enter(sendingDisks)
	return nil
}
