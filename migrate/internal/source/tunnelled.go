package source

import (
	"context"
	"io"
	"sync"

	"handoff/internal/syncx"
	"handoff/migrate/rpc"
)

// A tunnelledStream takes QEMU's stream out of libvirt's connection, for as long as ctx lasts.
type tunnelledStream struct {
	ctx       context.Context
	qemuFreed *syncx.Latch
	conn      *rpc.Conn
	call      rpc.Header
	reader    *io.PipeReader
	writer    *io.PipeWriter
	broken    sync.Once
}

func newTunnelledStream(ctx context.Context, qemuFreed *syncx.Latch, conn *rpc.Conn, call rpc.Header) *tunnelledStream {
	t := &tunnelledStream{ctx: ctx, qemuFreed: qemuFreed, conn: conn, call: call}
	t.reader, t.writer = io.Pipe()
	context.AfterFunc(ctx, func() { t.writer.CloseWithError(context.Cause(ctx)) })
	return t
}

// TakeStream handles a packet of libvirt's stream. It ignores those of a migration that is not tunnelled.
func (t *Transfer) TakeStream(packet rpc.Packet) error {
	if t.tunnelled == nil {
		return nil
	}
	return t.tunnelled.take(packet)
}

// take handles a packet of the stream. Waiting here is what paces QEMU.
func (t *tunnelledStream) take(packet rpc.Packet) (err error) {
	if packet.Status != rpc.StatusContinue {
		// libvirt holds the domain's lock until it hears this, so it does not wait
		// for the link. Only Finish says whether the stream was complete.
		t.writer.Close()
		return t.conn.EndStream(t.call, nil)
	}
	_, _ = t.writer.Write(packet.Payload) // This fails only once the transfer has.
	// After an abort QEMU ends by itself, and libvirt reports that in its own words.
	if t.qemuFreed.IsSet() && !rpc.IsCancelled(context.Cause(t.ctx)) {
		t.broken.Do(func() { err = t.conn.EndStream(t.call, rpc.AsError(context.Cause(t.ctx))) })
	}
	return err
}
