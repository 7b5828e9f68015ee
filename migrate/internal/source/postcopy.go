package source

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"handoff/internal/fault"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// Once QEMU has switched to post-copy, libvirt never resumes the guest here. The destination's
// QEMU still runs only when it has everything, so the handoff can no longer be aborted, and has to finish.

const switchedWarning = "QEMU has switched to post-copy, so the guest stays paused " +
	"until all its memory has arrived, and cannot resume here"

// noteSwitch can be repeated.
func (t *Transfer) noteSwitch() {
	t.switching.Do(func() {
		t.client.Session.SetPatience(max(protocol.PostCopyTimeout, t.settings.LinkTimeout.Duration))
		t.switched.Set()
		t.switchover.NotePause()
		t.settlement.Progress.Warn(switchedWarning)
		fault.Reach(fault.Switched)
	})
}

// followCaller ends the transfer when libvirt or virsh hangs up, unless it is too late for that.
func (t *Transfer) followCaller() error {
	select {
	case <-t.caller.Done():
		if !t.switched.IsSet() {
			t.tasks.Cancel(context.Cause(t.caller))
		}
	case <-t.tasks.Context().Done():
	}
	return nil
}

// watchUnattended is for a libvirtd that has gone since the switch. One that comes back takes the
// migration up, but tells us nothing, and a QEMU that gives up may keep its connection open.
func (t *Transfer) watchUnattended() error {
	ctx := t.tasks.Context()
	return syncx.Every(ctx, time.Second, nil, func() error {
		hasGivenUp := false
		// A libvirtd that is not back yet is asked again.
		_ = virt.WithDomain(ctx, t.settlement.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
			hasGivenUp = state != virt.Off && domain.HasGivenUpMigration()
			return nil
		})
		if hasGivenUp {
			return errors.New("QEMU gave up the migration while libvirtd was away")
		}
		return nil
	})
}

// finishUnattended is for a caller that left between the switch and Finish. libvirt ends the
// source's QEMU by itself once that has been told that its stream was loaded.
func (t *Transfer) finishUnattended() {
	if t.switched.IsSet() && !t.finishCalled {
		m := &rpc.Migration{Flags: t.flags, Cookie: rpc.ForFinish(t.cookie)}
		_, _ = t.Finish(m) // A failure becomes the transfer's cause.
	}
}

// withStoredXML adds what libvirt adds to the cookie for Finish. Without it, the destination would store the
// running definition.
func withStoredXML(cookie []byte, xml string) []byte {
	end := bytes.LastIndex(cookie, []byte("</qemu-migration>"))
	start := strings.Index(xml, "<domain") // That of --persistent-xml may have a declaration.
	if end < 0 || start < 0 {
		return cookie
	}
	return slices.Concat(cookie[:end], []byte(xml[start:]), cookie[end:])
}
