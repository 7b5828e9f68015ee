package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"handoff/internal/fault"
	"handoff/internal/virt"
	"handoff/migrate/internal/source/phase"
	"handoff/migrate/rpc"
)

// This file passes what QEMU does on to the transfer's parts.

// sendMemory holds QEMU's stream back until the disks have had their first pass. QEMU would
// otherwise stop the guest with all that still to go.
func (t *Transfer) sendMemory(stream io.Reader) error {
	t.memoryBegun.Set()
	t.switchover.AwaitLimit()
	if err := t.phases.Await(t.tasks.Context(), phase.SendingMemory); err != nil {
		return err
	}
	if err := t.memory.Send(stream); err != nil {
		t.tasks.Fail(err)
		_, _ = io.Copy(io.Discard, stream) // This frees QEMU, until the stream is cut off.
	}
	return nil
}

// freeQEMU lets a QEMU that we have frozen go on, before a failure reaches it. If its migration
// fails in the middle of an auto-converge sync, QEMU 11.1 syncs again 5 s later, and crashes.
func (t *Transfer) freeQEMU() error {
	const limit = 5 * time.Second
	defer t.qemuFreed.Set()
	<-t.tasks.Context().Done()
	wasAborted := rpc.IsCancelled(t.tasks.Cause())
	if wasAborted || !t.memory.FirstPassDone.IsSet() || t.paused.IsSet() {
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

func (t *Transfer) watchQEMU() error {
	ctx := t.tasks.Context()
	relayEvents, err := t.guest.Watch(ctx, t.handleEvent)
	if err != nil {
		return fmt.Errorf("listen to QEMU's events: %w", err)
	}
	t.tasks.Start(func() error {
		relayEvents()
		if t.switched.IsSet() {
			return t.watchUnattended()
		}
		return errors.New("lost this host's libvirtd")
	})
	t.tasks.Start(func() error { return t.switchover.WatchJob(ctx) })
	t.tasks.Start(func() error { return t.switchover.WatchPause(ctx) })
	return nil
}

func (t *Transfer) handleEvent(event virt.Event) {
	switch event {
	case virt.Cancelling:
		t.tasks.Fail(rpc.Cancelled())
	case virt.Stopped:
		t.switchover.NotePause()
	case virt.PostCopy:
		t.noteSwitch()
	case virt.Spinning:
		t.switchover.NoteSpinning()
	case virt.LaterPass:
		fault.Reach(fault.LaterPass)
		t.memory.NoteLaterPass()
		t.switchover.NoteLaterPass()
	}
}
