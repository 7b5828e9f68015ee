package disks

import (
	"context"

	"handoff/internal/syncx"
)

// QEMU cannot stop a guest while we hold back its memory stream, unless all of that fits the socket's buffers. Such a
// guest would be paused for as long as the queued writes take on the link. But libvirt begins the stream only when the
// mirrors are ready, and a mirror is ready only when its flush has been answered. So that answer waits for the link.

// Flush implements nbd.Flusher.
func (e export) Flush() error {
	d := e.disks
	if !d.HoldsFlushes || d.areMirrorsStarting() {
		return nil
	}
	flushed := syncx.NewLatch()
	select {
	case d.flushes <- flushed:
		return flushed.Wait(d.ctx)
	case <-d.MemoryBegun.Done():
		return nil
	case <-d.ctx.Done():
		return context.Cause(d.ctx)
	}
}

// deliverMirrors returns once the destination has all that is queued now.
func (d *Sender) deliverMirrors() error {
	if err := d.drainMirrors(); err != nil {
		return err
	}
	return d.encoder.Sync()
}
