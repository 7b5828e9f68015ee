package migrate

import (
	"context"
	"io"
	"sync"

	"handoff/migrate/rpc"
)

// A tunnel takes QEMU's stream out of libvirt's connection.
type tunnel struct {
	transfer *outgoing
	conn     *rpc.Conn
	call     rpc.Header
	reader   *io.PipeReader
	writer   *io.PipeWriter
	broken   sync.Once
}

func newTunnel(o *outgoing, conn *rpc.Conn, call rpc.Header) *tunnel {
	t := &tunnel{transfer: o, conn: conn, call: call}
	t.reader, t.writer = io.Pipe()
	context.AfterFunc(o.ctx, func() { t.writer.CloseWithError(context.Cause(o.ctx)) })
	return t
}

func (t *tunnel) start() {
	t.transfer.spawn(func() error { return t.transfer.sendMemory(t.reader) })
}

// take handles a packet of the stream. Waiting here is what paces QEMU.
func (t *tunnel) take(packet rpc.Packet) (err error) {
	if packet.Status != rpc.StatusContinue {
		// libvirt holds the domain's lock until it hears this, so it does not wait
		// for the link. Only Finish says whether the stream was complete.
		t.writer.Close()
		return t.conn.EndStream(t.call, nil)
	}
	_, _ = t.writer.Write(packet.Payload) // fails only once the transfer has
	// After an abort QEMU ends by itself, and libvirt reports that in its own words.
	if cause := context.Cause(t.transfer.ctx); cause != nil && !rpc.IsCancelled(cause) {
		t.broken.Do(func() { err = t.conn.EndStream(t.call, rpc.AsError(cause)) })
	}
	return err
}
