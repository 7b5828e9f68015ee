package migrate

import (
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/internal/fault"
	"handoff/migrate/commit"
	"handoff/migrate/rpc"
)

const (
	// libvirt ends the source's QEMU within moments of Finish, if it is going to.
	confirmLimit = 10 * time.Second
	// After this long an answer to Finish is checked again.
	staleAfter = 3 * time.Second
	// A failed migration waits this long for the destination to clear up, which
	// leaves an abort its two seconds.
	clearUpLimit = 1200 * time.Millisecond
)

func (o *outgoing) finish(m *rpc.Migration) ([]byte, error) {
	if o.finished {
		return nil, errors.New("the migration has been finished already")
	}
	o.finished = true
	if m.Cancelled {
		o.fail(rpc.Cancelled())
	}
	result, err := o.hold(m)
	if err != nil {
		o.fail(err)
		return nil, context.Cause(o.ctx)
	}
	return result, nil
}

// hold has the destination finish paused, and offers the result to libvirt.
func (o *outgoing) hold(m *rpc.Migration) ([]byte, error) {
	if o.ctx.Err() != nil {
		return nil, context.Cause(o.ctx)
	}
	ask := &finishRequest{Arguments: m.Encode(rpc.Finish)}
	if o.flags.Has(rpc.Offline) {
		answer, err := o.channel.call(o.ctx, request{Finish: ask})
		return answer.Libvirt, err
	}
	o.noteStopped()
	o.lastPass.set()
	if err := errors.Join(o.memorySent.wait(o.ctx), o.disksSent.wait(o.ctx), o.checkMirrored()); err != nil {
		return nil, err
	}
	if !o.memoryUnderstood {
		o.departure.warn(streamNotUnderstood)
	}
	if err := o.encoder.Barrier(memorySpace, allSent); err != nil {
		return nil, err
	}
	ask.Sizes, ask.Memory = o.fileSizes(), o.memorySum
	asked := time.Now()
	answer, err := o.channel.call(o.ctx, request{Finish: ask})
	// An answer that sat out a dark link may be of a QEMU that has died since.
	for err == nil && time.Since(asked) > staleAfter {
		asked = time.Now()
		_, err = o.channel.call(o.ctx, request{Holding: &struct{}{}})
	}
	if err != nil {
		return nil, err
	}
	if err := o.departure.offer(o.leftBehind()); err != nil {
		return nil, fmt.Errorf("write the journal: %w", err)
	}
	o.offered.Store(true)
	fault.Reach(fault.Offered)
	return answer.Libvirt, nil
}

// replied is called once libvirt has been given the answer to a call.
func (o *outgoing) replied() {
	if o.finished {
		o.conclude()
	}
}

// conclude ends the transfer, and starts to settle its outcome.
func (o *outgoing) conclude() {
	if o.concluded {
		return
	}
	o.concluded = true
	if o.offered.Load() && o.awaitQEMUExit() {
		fault.Reach(fault.Taken)
		// If this cannot be saved, settling finds the same in QEMU's log.
		_ = o.departure.locked(func() error { return o.departure.machine.Decide(commit.Move) })
	}
	if o.cancel(errHungUp); o.departure != nil {
		o.departure.herald.blame(context.Cause(o.ctx))
	}
	if o.offered.Load() {
		o.departure.beginSettling(o.channel)
	}
	for _, stop := range o.stopListening {
		stop()
	}
	o.running.Wait()
	for _, cleanup := range o.cleanups {
		cleanup()
	}
	if o.stopped.set(); o.departure == nil {
		o.recorded.set()
		return
	}
	if !o.offered.Load() {
		o.departure.log.WithError(context.Cause(o.ctx)).Warn("handoff failed")
		o.departure.beginSettling(nil)
	}
	go o.awaitOutcome()
}

// awaitOutcome gives the destination a while to act, so that what virsh then reports is so.
func (o *outgoing) awaitOutcome() {
	defer o.recorded.set()
	limit, done := clearUpLimit, o.departure.told.done
	if o.offered.Load() && !o.qemu.lives() {
		limit, done = o.settings.PausedTimeout.Duration, o.departure.settled.done
	}
	select {
	case <-done:
	case <-time.After(limit):
	}
	if err := o.writeRecord(time.Now()); err != nil {
		o.departure.log.WithError(err).Warn("could not write the handoff's record")
	}
}

// awaitQEMUExit is the quick way to the commit. While the caller is still connected,
// libvirt has had no cause to resume the guest.
func (o *outgoing) awaitQEMUExit() bool {
	for deadline := time.Now().Add(confirmLimit); o.qemu.lives(); time.Sleep(time.Millisecond) {
		if o.caller.Err() != nil || time.Now().After(deadline) {
			return false
		}
	}
	return o.caller.Err() == nil
}

func (o *outgoing) close() {
	o.conclude()
	_ = o.recorded.wait(o.caller) // or nobody is waiting
}
