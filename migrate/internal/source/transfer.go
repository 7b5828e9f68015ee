package source

import (
	"context"
	"sync"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/link"
	"handoff/internal/syncx"
	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source/disks"
	"handoff/migrate/internal/source/memory"
	"handoff/migrate/internal/source/native"
	"handoff/migrate/internal/source/phase"
	"handoff/migrate/internal/source/switchover"
	"handoff/migrate/internal/source/tasks"
	"handoff/migrate/rpc"
)

// A Transfer sends one guest. The proxy calls Prepare, Finish and Close, in that order. It
// wires these parts together, each of which owns its state and runs its own goroutines:
//
//	memory      QEMU's stream, tunnelled or native, to the encoder
//	disks       files and mirrors, pass by pass, to the encoder
//	encoder     segments, to the link
//	tuner       measurements to the controller, and its mode to the encoder
//	switchover  when the guest pauses, and for how long it may
type Transfer struct {
	service  *Service
	host     *local.Host
	settings *local.Settings
	client   *protocol.Client
	// caller ends when libvirt, or virsh, closes its connection.
	caller context.Context
	tasks  *tasks.Group
	phases *phase.Progress
	flags  rpc.Flags
	// autostarts means that the guest is to start with its new host.
	autostarts bool
	// stopped is nil unless the guest is shut off; see stopped.go.
	stopped *control.MoveCall
	// cookie is the one that came with Prepare.
	cookie []byte
	// memoryBegun is set once QEMU has begun its stream, and paused once the guest has paused.
	memoryBegun, paused *syncx.Latch
	// qemuFreed is set once a transfer that has ended may cut off QEMU's stream.
	qemuFreed *syncx.Latch
	// switched is set once QEMU has switched to post-copy; see postcopy.go.
	switched  *syncx.Latch
	switching sync.Once

	// These are nil for an offline migration.
	guest      *guest
	settlement *Settlement
	disks      *disks.Sender
	// tether is nil for a guest that is not to be tethered.
	tether *tether.DeparturePlan

	// These are nil until the destination has prepared.
	encoder    *pipeline.Sender
	memory     *memory.Sender
	tuner      *tuner
	switchover *switchover.Switchover

	// Memory comes through one of these.
	tunnelled *tunnelledStream
	native    *native.Server

	guestLocks
	ending
}

// NewTransfer takes over a client. job is nil unless the migration is that of a `handoff move`.
func (s *Service) NewTransfer(caller context.Context, client *protocol.Client, job *Job, autostarts bool) *Transfer {
	t := &Transfer{
		service: s, host: s.host, settings: s.host.Settings(), client: client, caller: caller, autostarts: autostarts,
		tasks: tasks.NewGroup(s.host.Lifetime, client.Explain), phases: phase.NewProgress(),
		memoryBegun: syncx.NewLatch(), paused: syncx.NewLatch(),
		qemuFreed: syncx.NewLatch(), switched: syncx.NewLatch(),
		ending: ending{tasksEnded: syncx.NewLatch(), reported: syncx.NewLatch()},
	}
	t.tasks.Start(t.followCaller)
	t.tasks.Start(t.followSession)
	if job != nil {
		job.attach(t)
	}
	return t
}

// followSession ends the transfer with the session, and the session with the transfer.
func (t *Transfer) followSession() error {
	select {
	case <-t.client.Context().Done():
		t.tasks.Cancel(context.Cause(t.client.Context()))
	case <-t.tasks.Context().Done():
	}
	// Closing makes the destination clear up, and frees all that waits on the link.
	if !t.phases.Reached(phase.Offered) {
		t.client.Close()
	}
	return nil
}

func (t *Transfer) startEncoder(wanted *domxml.Definition, reply protocol.Reply) (err error) {
	ctx, status := t.tasks.Context(), t.settlement.Progress
	t.disks.DropBasesExcept(reply.Bases)
	origins := t.disks.Origins(t.host.Catalog, reply.Bases)
	t.encoder, err = pipeline.NewSender(ctx, t.host, t.settings, t.client, reply, origins)
	if err != nil {
		return err
	}
	isMember := t.host.Groups().Of(wanted).Group != ""
	t.encoder.FillsCache = isMember
	if isMember && !t.client.Extensions.Has(protocol.Lookups) {
		status.Warn("the peer's release knows no groups, so the guest leaves its group; " +
			"upgrade Handoff there, and add it again")
	}
	// The encoder outlasts the transfer, until the session ends, but has nothing more to do.
	go func() {
		t.tasks.Fail(t.encoder.Run())
		<-t.tasksEnded.Done()
		t.encoder.Close()
	}()
	return nil
}

// assemble makes the parts that need the destination's reply.
func (t *Transfer) assemble(m *rpc.Migration, wanted *domxml.Definition, reply protocol.Reply) error {
	if err := t.startEncoder(wanted, reply); err != nil {
		return err
	}
	status := t.settlement.Progress
	ram := t.guest.qemu.FindMemory(wanted.Memory)
	t.memory = memory.NewSender(t.encoder.Encoder, ram, wanted.Memory, t.paused)
	t.memory.KeepIfAsked(t.host, local.CacheOwnerOf(wanted), t.encoder.SharedBases())
	t.disks.HoldsFlushes = t.memory.MayFitUnread()
	t.tuner = t.newTuner(t.memory, t.memory.StageChanged)
	applyRateLimit := t.limitRate(m.Speed())

	t.switchover = switchover.New(switchover.Options{
		Guest: t.guest, Flow: flow{t}, Limit: &t.settlement.limit, Phases: t.phases,
		Settings: &t.settings.Settings, Peer: t.client.Peer, RoundTrip: t.client.RoundTrip,
		MemoryBegun: t.memoryBegun, Switched: t.switched, Paused: t.paused,
		OnSample: func(job virt.Job) {
			status.Update(func(h *control.Handoff) {
				h.Pass = job.Pass
				h.RemainingBytes = job.MemoryRemaining + job.DiskRemaining
			})
			applyRateLimit()
			if job.MemoryProcessed > memory.SocketBuffers {
				fault.Reach(fault.FirstPass)
			}
		},
		OnPause: func() {
			t.client.Session.SetPriority(link.PausedGuest)
			t.settlement.mayHaveInactiveDisks.Store(t.guest.mayResumeWithInactiveDisks())
			status.Advance(control.Switching)
			t.settlement.Scripts.Switchover()
		},
	})
	return nil
}

// run starts the parts. It returns the reply for libvirt, which leads QEMU to us.
func (t *Transfer) run(m *rpc.Migration, endpoint native.Endpoint, prepared rpc.Prepared) (_ rpc.Prepared, err error) {
	t.tasks.Start(t.freeQEMU)
	rescue := &rescue{Settlement: t.settlement, guest: t.guest, migrating: syncx.NewLatch()}
	go rescue.run(t.tasks.Context())
	if t.flags.Has(rpc.CopyStorage) {
		go rescue.endStorageCopy(t.tasks.Context())
	}
	if t.tunnelled != nil {
		rescue.migrating.Set()
		t.tasks.Start(func() error { return t.sendMemory(t.tunnelled.reader) })
	} else {
		t.native = native.NewServer(native.Options{
			Endpoint: endpoint, Migration: m, QEMU: t.guest.qemu, Client: t.client, Tasks: t.tasks,
			Log: t.settlement.Progress.Log, OpenExport: t.disks.OpenExport,
			OnMemoryConnection: rescue.migrating.Set, SendMemory: t.sendMemory, StreamEnded: t.memory.Ended,
			NoteSwitch: t.noteSwitch, Switched: t.switched, QEMUFreed: t.qemuFreed,
		})
		prepared, err = t.native.Listen(prepared)
		if err != nil {
			return prepared, err
		}
	}
	t.phases.Enter(phase.Queued)
	t.tasks.Start(t.awaitTurn)
	t.startWithDisks(func(context.Context) error { return t.disks.Send(t.encoder) })
	t.startWithDisks(func(ctx context.Context) error {
		pass := t.disks.FirstPass(t.flags.Has(rpc.CopyAll))
		t.memory.AddTo(&pass)
		return t.tuner.run(ctx, pass)
	})
	if t.settings.ReadAhead && t.flags.Has(rpc.Live) && t.guest.wasRunning {
		historyBlocks := t.encoder.HistoryBlocks()
		t.startWithDisks(func(ctx context.Context) error {
			return t.memory.ReadAhead(ctx, historyBlocks, t.tuner.bandwidth.Load)
		})
	}
	return prepared, t.watchQEMU()
}

// startWithDisks runs work once the disks may be sent.
func (t *Transfer) startWithDisks(work func(context.Context) error) {
	t.tasks.Start(func() error {
		if err := t.phases.Await(t.tasks.Context(), phase.SendingDisks); err != nil {
			return err
		}
		return work(t.tasks.Context())
	})
}

// awaitTurn comes after Prepare, since libvirt would not pass on an abort during that.
func (t *Transfer) awaitTurn() error {
	ctx := t.tasks.Context()
	turn := t.service.admission.Join(ctx)
	if !turn.IsSet() {
		t.settlement.Progress.Advance(control.Queued)
	}
	if err := turn.Wait(ctx); err != nil {
		return err
	}
	t.phases.Enter(phase.Starting)
	t.settlement.Progress.Advance(control.Copying)
	if err := t.encoder.Ready.Wait(ctx); err != nil {
		return err
	}
	t.phases.Enter(phase.SendingDisks)
	return nil
}
