package source

import (
	"context"
	"errors"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/syncx"
	"handoff/internal/virt/domxml"
	"handoff/migrate/commit"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source/phase"
	"handoff/migrate/rpc"
)

// A transfer ends in these steps:
//
//  1. Finish    libvirt calls Finish, and gets the destination's answer or the cause of a failure
//  2. shutDown  once libvirt has that, or has hung up, the tasks end and the settlement begins
//  3. report    when the destination has acted, or is late, the report is written
//  4. Close     virsh is let go

const (
	// libvirt ends the source's QEMU within moments of Finish, if it is going to.
	confirmLimit = 10 * time.Second
	// After this long an answer to Finish is checked again.
	staleAfter = 3 * time.Second
	// A failed migration waits this long for the destination to clear up. An abort
	// then still returns within two seconds.
	clearUpLimit = 1200 * time.Millisecond

	streamNotUnderstood = "this QEMU's stream has a part that Handoff does not know, " +
		"so the memory after it was compressed but not deduplicated; upgrade Handoff"
)

// ending is how far a transfer's end has come. Only the proxy's goroutine uses the flags.
type ending struct {
	finishCalled bool
	isShutDown   bool
	tasksEnded   *syncx.Latch
	reported     *syncx.Latch
	// finalReport may be read once reported is set.
	finalReport control.Record
}

// Finish answers libvirt's call of that name.
func (t *Transfer) Finish(m *rpc.Migration) ([]byte, error) {
	if t.finishCalled {
		return nil, errors.New("the migration has been finished already")
	}
	t.finishCalled = true
	if m.Cancelled {
		t.tasks.Fail(rpc.Cancelled())
	}
	if t.point() != nil {
		cookie, err := domxml.WithoutOverlays(string(m.Cookie))
		if err != nil {
			t.tasks.Fail(err)
		}
		m.Cookie = []byte(cookie)
	}
	result, err := t.offer(&protocol.FinishRequest{Arguments: m.Encode(rpc.Finish)})
	if err != nil {
		t.tasks.Fail(err)
		return nil, t.tasks.Cause()
	}
	return result, nil
}

// offer has the destination finish paused, and returns the answer for libvirt.
func (t *Transfer) offer(request *protocol.FinishRequest) ([]byte, error) {
	ctx := t.tasks.Context()
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if t.flags.Has(rpc.Offline) {
		reply, err := t.client.Call(ctx, protocol.Request{Finish: request})
		return reply.Libvirt, err
	}
	if err := t.sendTheRest(ctx); err != nil {
		return nil, err
	}
	request.Sizes = t.disks.FileSizes()
	request.Memory = t.memory.Checksum
	result, err := t.callFinish(ctx, request)
	if err != nil {
		return nil, err
	}
	if err := t.settlement.offer(t.disks.LeftBehind()); err != nil {
		return nil, err
	}
	fault.Reach(fault.Journalled)
	if err := t.refuseAborts(); err != nil {
		return nil, err
	}
	t.phases.Enter(phase.Offered)
	if t.native != nil {
		t.native.ConfirmLoaded()
	}
	fault.Reach(fault.Offered)
	return result, nil
}

func (t *Transfer) sendTheRest(ctx context.Context) error {
	t.switchover.NotePause()
	// A small guest's whole stream may fit the socket before we have read any of it.
	if err := t.phases.Await(ctx, phase.SendingMemory); err != nil {
		return err
	}
	t.phases.Enter(phase.Finishing)
	if err := t.memory.Sent.Wait(ctx); err != nil {
		return err
	}
	if err := t.disks.Sent.Wait(ctx); err != nil {
		return err
	}
	if err := errors.Join(t.disks.CheckMirrored(), t.disks.CheckUnchanged()); err != nil {
		return err
	}
	if !t.memory.Understood {
		t.settlement.Progress.Warn(streamNotUnderstood)
	}
	return t.encoder.Barrier(protocol.MemorySpace, protocol.AllSent)
}

func (t *Transfer) callFinish(ctx context.Context, request *protocol.FinishRequest) ([]byte, error) {
	asked := time.Now()
	reply, err := t.client.Call(ctx, protocol.Request{Finish: request})
	// An answer that waited for the link may be of a QEMU that has died since.
	for err == nil && time.Since(asked) > staleAfter {
		asked = time.Now()
		_, err = t.client.Call(ctx, protocol.Request{StillHeld: &struct{}{}})
	}
	return reply.Libvirt, err
}

// Replied is called once libvirt has been given the answer to a call.
func (t *Transfer) Replied() {
	if t.finishCalled {
		t.shutDown()
	}
}

// shutDown can be repeated.
func (t *Transfer) shutDown() {
	if t.isShutDown {
		return
	}
	t.isShutDown = true
	defer t.lock.Release() // From here on, the journal keeps others from moving or starting the guest.
	wasOffered := t.phases.Reached(phase.Offered)
	if wasOffered && t.stopped == nil && t.awaitQEMUExit() {
		fault.Reach(fault.Taken)
		t.settlement.sawMigration.Store(true)
		_ = t.settlement.decide(commit.Move) // If this cannot be saved, settling finds the same.
	}
	t.tasks.Cancel(ErrHungUp)
	if t.settlement == nil {
		t.endTasks()
		t.reported.Set()
		return
	}
	cause := t.tasks.Cause()
	t.settlement.Scripts.SetCause(cause)
	if wasOffered {
		// The guest is paused at the destination, so it must be told before we wait for anything.
		t.settlement.begin(t.client)
		t.endTasks()
	} else {
		t.endTasks()
		t.settlement.Progress.Log.WithError(cause).Warn("handoff failed")
		t.settlement.begin(nil)
	}
	go t.report()
}

// awaitQEMUExit is the quick way to the commit. While the caller is still connected,
// libvirt has had no cause to resume the guest.
func (t *Transfer) awaitQEMUExit() bool {
	deadline := time.Now().Add(confirmLimit)
	for !t.guest.qemu.HasEnded() {
		if t.caller.Err() != nil || time.Now().After(deadline) {
			return false
		}
		time.Sleep(time.Millisecond)
	}
	return t.caller.Err() == nil
}

// endTasks waits for the tasks, which have been cancelled, and closes what they used.
func (t *Transfer) endTasks() {
	defer t.tasksEnded.Set()
	if t.native != nil {
		t.native.Close()
	}
	t.tasks.Wait()
	if t.disks != nil {
		t.disks.Close()
	}
	wasCaching := t.memory != nil && t.memory.CloseCache()
	if wasCaching && !t.phases.Reached(phase.Offered) {
		_ = t.host.Caches.Drop(t.settlement.UUID) // A cache that cannot be dropped now expires by itself.
	}
}

func (t *Transfer) hasMoved() bool {
	return t.phases.Reached(phase.Offered) && (t.stopped != nil || t.guest.qemu.HasEnded())
}

// report gives the destination a while to act, so that the guest runs there by the time that virsh returns.
func (t *Transfer) report() {
	defer t.reported.Set()
	limit, acted := clearUpLimit, t.settlement.told
	if t.hasMoved() {
		limit, acted = t.settings.PausedTimeout.Duration, t.settlement.Settled
	}
	select {
	case <-acted.Done():
	case <-time.After(limit):
	}
	t.finalReport = t.record(time.Now())
	t.settlement.saveReport(&t.finalReport)
	t.host.Recorded(t.finalReport)
}

// Close ends the transfer, and waits for its report for as long as the caller does.
func (t *Transfer) Close() {
	t.finishUnattended()
	t.shutDown()
	_ = t.reported.Wait(t.caller) // A caller that has hung up is not waiting for the outcome.
}
