package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"handoff/internal/fault"
	"handoff/internal/virt"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// This file passes what QEMU does on to the transfer's parts, and their state on to the switchover.

// sendMemory holds QEMU's stream back until the disks have had their first pass. QEMU would
// otherwise stop the guest with all that still to go.
func (t *transfer) sendMemory(stream io.Reader) error {
	t.memory.begun.Set()
	t.switchover.awaitLimit()
	if err := t.phases.await(t.tasks.ctx, sendingMemory); err != nil {
		return err
	}
	if err := t.memory.send(stream); err != nil {
		t.tasks.fail(err)
		_, _ = io.Copy(io.Discard, stream) // This frees QEMU, until the stream is cut off.
	}
	return nil
}

// freeQEMU lets a QEMU that we have frozen go on, before a failure reaches it. If its migration
// fails in the middle of an auto-converge sync, QEMU 11.1 syncs again 5 s later, and crashes.
func (t *transfer) freeQEMU() error {
	const limit = 5 * time.Second
	defer t.qemuFreed.Set()
	<-t.tasks.ctx.Done()
	wasAborted := rpc.IsCancelled(context.Cause(t.tasks.ctx))
	if wasAborted || !t.memory.firstPassDone.IsSet() || t.switchover.paused.IsSet() {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	// Any answer shows that QEMU has let go of its big lock.
	return virt.WithDomain(ctx, t.settlement.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) error {
		if domain != nil {
			_, _ = domain.Job()
		}
		return nil
	})
}

func (t *transfer) watchQEMU() error {
	ctx := t.tasks.ctx
	relayEvents, err := t.guest.Watch(ctx, t.handleEvent)
	if err != nil {
		return fmt.Errorf("listen to QEMU's events: %w", err)
	}
	t.tasks.start(func() error {
		relayEvents()
		if t.switched.IsSet() {
			return t.watchUnattended()
		}
		return errors.New("lost this host's libvirtd")
	})
	t.tasks.start(func() error { return t.switchover.watchJob(ctx) })
	t.tasks.start(func() error { return t.switchover.watchPause(ctx) })
	return nil
}

func (t *transfer) handleEvent(event virt.Event) {
	switch event {
	case virt.Cancelling:
		t.tasks.fail(rpc.Cancelled())
	case virt.Stopped:
		t.switchover.notePause()
	case virt.PostCopy:
		t.noteSwitch()
	case virt.Spinning:
		t.switchover.noteSpinning()
	case virt.LaterPass:
		fault.Reach(fault.LaterPass)
		t.memory.noteLaterPass()
		t.switchover.lookNow.Raise()
	}
}

// transferFlow is the flow of a real transfer.
type transferFlow struct {
	client  *protocol.Client
	encoder *pipeline.Sender
	memory  *memorySender
	disks   *diskSender
	tuner   *tuner
}

func (f transferFlow) Silence() time.Duration            { return f.client.Session.Silence() }
func (f transferFlow) Lag() time.Duration                { return f.encoder.Lag() }
func (f transferFlow) TimeFor(bytes int64) time.Duration { return f.tuner.timeFor(bytes) }
func (f transferFlow) InLaterPass() bool                 { return f.memory.firstPassDone.IsSet() }
func (f transferFlow) Taken() int64                      { return f.memory.taken.Load() + f.disks.taken.Load() }
func (f transferFlow) DiskBacklog() int64                { return f.disks.backlog() }
func (f transferFlow) HurryDisks()                       { f.disks.mirrors.hurry.Raise() }

func (f transferFlow) Traffic() traffic {
	stats := f.encoder.Stats()
	crossed, _ := f.client.Session.BulkUsage()
	return traffic{packed: stats.Total().Packed, crossed: crossed, roundTrips: f.client.Session.RoundTrips() + stats.Syncs}
}

func (f transferFlow) QueueTime() time.Duration {
	bandwidth := f.tuner.bandwidth.Load()
	if bandwidth == 0 {
		return 0
	}
	now := f.Traffic()
	return time.Duration(float64(now.packed-now.crossed) / float64(bandwidth) * float64(time.Second))
}

func (f transferFlow) Delivered() int64 {
	acknowledged, _ := f.client.Session.BulkUsage()
	return acknowledged + f.encoder.Stats().Total().Decoded
}
