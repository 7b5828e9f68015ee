package source

import (
	"context"

	"handoff/internal/fault"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// Once QEMU has switched to post-copy, libvirt never resumes the guest here. The destination's
// QEMU still runs only when it has everything, so the one way that is left is forward.

const switchedWarning = "QEMU has switched to post-copy, so the guest stays paused until all its memory has arrived, and cannot resume here"

// noteSwitch can be repeated.
func (t *transfer) noteSwitch() {
	t.switching.Do(func() {
		t.client.Session.SetPatience(max(protocol.PostCopyPatience, t.settings.LinkTimeout.Duration))
		t.switched.Set()
		t.switchover.notePause()
		t.settlement.status.Warn(switchedWarning)
		fault.Reach(fault.Switched)
	})
}

// followCaller ends the transfer when libvirt or virsh hangs up, unless it is too late for that.
func (t *transfer) followCaller() error {
	select {
	case <-t.caller.Done():
		if !t.switched.IsSet() {
			t.tasks.cancel(context.Cause(t.caller))
		}
	case <-t.tasks.ctx.Done():
	}
	return nil
}

// finishUnattended is for a caller that left between the switch and Finish. libvirt ends the
// source's QEMU by itself once that has been told that its stream was loaded.
func (t *transfer) finishUnattended() {
	if t.switched.IsSet() && !t.finishCalled {
		_, _ = t.finish(&rpc.Migration{Flags: t.flags}) // A failure becomes the transfer's cause.
	}
}
