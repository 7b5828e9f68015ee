package source

import (
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/syncx"
	"handoff/migrate/commit"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// A transfer ends in these steps:
//
//  1. finish    libvirt calls Finish, and gets the destination's answer or the cause of a failure
//  2. shutDown  once libvirt has that, or has hung up, the tasks end and the settlement begins
//  3. report    when the destination has acted, or is late, the record is written
//  4. close     virsh is let go

const (
	// libvirt ends the source's QEMU within moments of Finish, if it is going to.
	confirmLimit = 10 * time.Second
	// After this long an answer to Finish is checked again.
	staleAfter = 3 * time.Second
	// A failed migration waits this long for the destination to clear up, which
	// leaves an abort its two seconds.
	clearUpLimit = 1200 * time.Millisecond
)

// ending is how far a transfer's end has come. Only the proxy's goroutine uses the flags.
type ending struct {
	tenure
	finishCalled bool
	isShutDown   bool
	tasksEnded   *syncx.Latch
	reported     *syncx.Latch
	// finalReport may be read once reported is set.
	finalReport control.Record
}

func (t *transfer) finish(m *rpc.Migration) ([]byte, error) {
	if t.finishCalled {
		return nil, errors.New("the migration has been finished already")
	}
	t.finishCalled = true
	if m.Cancelled {
		t.tasks.fail(rpc.Cancelled())
	}
	result, err := t.offer(&protocol.FinishRequest{Arguments: m.Encode(rpc.Finish)})
	if err != nil {
		t.tasks.fail(err)
		return nil, context.Cause(t.tasks.ctx)
	}
	return result, nil
}

// offer has the destination finish paused, and returns the answer for libvirt.
func (t *transfer) offer(request *protocol.FinishRequest) ([]byte, error) {
	ctx := t.tasks.ctx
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
	request.Sizes = t.disks.fileSizes()
	request.Memory = t.memory.checksum
	result, err := t.callFinish(ctx, request)
	if err != nil {
		return nil, err
	}
	if err := t.settlement.offer(t.disks.leftBehind()); err != nil {
		return nil, fmt.Errorf("write the journal: %w", err)
	}
	fault.Reach(fault.Journalled)
	if err := t.refuseAborts(); err != nil {
		return nil, err
	}
	t.phases.enter(offered)
	if t.native != nil {
		t.native.confirmLoaded()
	}
	fault.Reach(fault.Offered)
	return result, nil
}

func (t *transfer) sendTheRest(ctx context.Context) error {
	t.switchover.notePause()
	// A small guest's whole stream may fit the socket before we have read any of it.
	if err := t.phases.await(ctx, sendingMemory); err != nil {
		return err
	}
	t.phases.enter(finishing)
	if err := t.memory.sent.Wait(ctx); err != nil {
		return err
	}
	if err := t.disks.sent.Wait(ctx); err != nil {
		return err
	}
	if err := errors.Join(t.disks.checkMirrored(), t.disks.checkStoredUnchanged()); err != nil {
		return err
	}
	if !t.memory.understood {
		t.settlement.status.Warn(streamNotUnderstood)
	}
	return t.encoder.Barrier(protocol.MemorySpace, protocol.AllSent)
}

func (t *transfer) callFinish(ctx context.Context, request *protocol.FinishRequest) ([]byte, error) {
	asked := time.Now()
	reply, err := t.client.Call(ctx, protocol.Request{Finish: request})
	// An answer that waited for the link may be of a QEMU that has died since.
	for err == nil && time.Since(asked) > staleAfter {
		asked = time.Now()
		_, err = t.client.Call(ctx, protocol.Request{Holding: &struct{}{}})
	}
	return reply.Libvirt, err
}

// replied is called once libvirt has been given the answer to a call.
func (t *transfer) replied() {
	if t.finishCalled {
		t.shutDown()
	}
}

// shutDown can be repeated.
func (t *transfer) shutDown() {
	if t.isShutDown {
		return
	}
	t.isShutDown = true
	defer t.lock.Release() // From here on the journal speaks for the guest.
	wasOffered := t.phases.reached(offered)
	if wasOffered && t.stopped == nil && t.awaitQEMUExit() {
		fault.Reach(fault.Taken)
		t.settlement.sawMigration.Store(true)
		_ = t.settlement.decide(commit.Move) // If this cannot be saved, settling finds the same.
	}
	t.tasks.cancel(errHungUp)
	if t.settlement == nil {
		t.endTasks()
		t.reported.Set()
		return
	}
	cause := context.Cause(t.tasks.ctx)
	t.settlement.scripts.SetCause(cause)
	if wasOffered {
		// The guest is paused at the destination, so nothing may hold up the word to it.
		t.settlement.begin(t.client)
		t.endTasks()
	} else {
		t.endTasks()
		t.settlement.status.Log.WithError(cause).Warn("handoff failed")
		t.settlement.begin(nil)
	}
	go t.report()
}

// awaitQEMUExit is the quick way to the commit. While the caller is still connected,
// libvirt has had no cause to resume the guest.
func (t *transfer) awaitQEMUExit() bool {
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
func (t *transfer) endTasks() {
	defer t.tasksEnded.Set()
	if t.native != nil {
		t.native.ports.close()
	}
	t.tasks.running.Wait()
	if t.disks != nil {
		t.disks.close()
	}
	if t.memory == nil || t.memory.kept == nil {
		return
	}
	t.memory.kept.Close()
	if !t.phases.reached(offered) {
		_ = t.host.Caches.Drop(t.settlement.UUID) // A cache that cannot be dropped now expires by itself.
	}
}

func (t *transfer) hasMoved() bool {
	return t.phases.reached(offered) && (t.stopped != nil || t.guest.qemu.HasEnded())
}

// report gives the destination a while to act, so that what virsh then says is so.
func (t *transfer) report() {
	defer t.reported.Set()
	limit, acted := clearUpLimit, t.settlement.told
	if t.hasMoved() {
		limit, acted = t.settings.PausedTimeout.Duration, t.settlement.settled
	}
	select {
	case <-acted.Done():
	case <-time.After(limit):
	}
	t.finalReport = t.record(time.Now())
	t.settlement.saveReport(&t.finalReport)
	t.host.Recorded(t.finalReport)
}

func (t *transfer) close() {
	t.finishUnattended()
	t.shutDown()
	_ = t.reported.Wait(t.caller) // A caller that has hung up is not waiting for the outcome.
}
