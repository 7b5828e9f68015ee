package source

import (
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
	return t.memory.send(stream)
}

func (t *transfer) watchQEMU() error {
	ctx := t.tasks.ctx
	relayEvents, err := t.guest.Watch(ctx, t.handleEvent)
	if err != nil {
		return fmt.Errorf("listen to QEMU's events: %w", err)
	}
	t.tasks.start(func() error {
		relayEvents()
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
func (f transferFlow) Packed() int64                     { return f.encoder.Stats().Total().Packed }

func (f transferFlow) Delivered() int64 {
	acknowledged, _ := f.client.Session.BulkUsage()
	return acknowledged + f.encoder.Stats().Total().Decoded
}
