package source

import (
	"context"
	"errors"
	"io"
	"sync"

	"handoff/internal/control"
	"handoff/internal/syncx"
	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

var errTooLate = errors.New("it is too late to abort the handoff; `handoff status` shows how it ends")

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
	// stopped is nil unless the guest is shut off; see stopped.go.
	stopped *control.MoveCall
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
	// tether is nil for a guest that is not to be tethered.
	tether *tether.Departure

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

func (t *transfer) startEncoder(wanted *virt.Definition, reply protocol.Reply) (err error) {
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
	return nil
}

// assemble makes the parts that need the destination's reply.
func (t *transfer) assemble(m *rpc.Migration, wanted *virt.Definition, reply protocol.Reply) error {
	if err := t.startEncoder(wanted, reply); err != nil {
		return err
	}
	status := t.settlement.status
	paused := syncx.NewLatch()
	t.memory = newMemorySender(t.encoder.Encoder, t.guest.qemu.FindMemory(wanted.Memory), wanted.Memory, paused)
	t.memory.keepIfAsked(t.host, local.CacheOwnerOf(wanted), t.encoder.SharedBases())
	t.disks.connect(diskPeers{
		encoder: t.encoder, client: t.client, phases: t.phases, status: status, memoryBegun: t.memory.begun, paused: paused,
	})
	t.tuner = &tuner{encoder: t.encoder, stages: t.memory, stageChanged: t.memory.stageChanged, status: status, started: t.settlement.Started}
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
	rescue := &rescue{Settlement: t.settlement, guest: t.guest, migrating: syncx.NewLatch()}
	go rescue.run(t.tasks.ctx)
	if t.flags.Has(rpc.CopyStorage) {
		go rescue.endStorageCopy(t.tasks.ctx)
	}
	if t.tunnel != nil {
		rescue.migrating.Set()
		t.tasks.start(func() error { return t.sendMemory(t.tunnel.reader) })
	} else {
		ports := &nativePorts{
			endpoint: endpoint, tasks: t.tasks, qemuFreed: t.qemuFreed, qemu: t.guest.qemu, log: t.settlement.status.Log,
			onMemoryConnection: rescue.migrating.Set,
		}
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
		t.startIn(sendingDisks, readAhead{t.memory, t.tuner, t.encoder.HistoryBlocks()}.run)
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
