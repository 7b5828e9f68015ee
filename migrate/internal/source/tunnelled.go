package source

import (
	"context"
	"io"
	"sync"

	"handoff/migrate/rpc"
)

// A tunnelledStream takes QEMU's stream out of libvirt's connection, for as long as the transfer lasts.
type tunnelledStream struct {
	conn   *rpc.Conn
	call   rpc.Header
	reader *io.PipeReader
	writer *io.PipeWriter
	broken sync.Once
}

func newTunnelledStream(ctx context.Context, conn *rpc.Conn, call rpc.Header) *tunnelledStream {
	t := &tunnelledStream{conn: conn, call: call}
	t.reader, t.writer = io.Pipe()
	context.AfterFunc(ctx, func() { t.writer.CloseWithError(context.Cause(ctx)) })
	return t
}

// TakeStream handles a packet of libvirt's stream. Waiting here is what paces QEMU. It ignores the packets of a
// migration that is not tunnelled.
func (t *Transfer) TakeStream(packet rpc.Packet) (err error) {
	stream := t.tunnelled
	if stream == nil {
		return nil
	}
	if packet.Status != rpc.StatusContinue {
		// libvirt holds the domain's lock until it hears this, so it does not wait
		// for the link. Only Finish says whether the stream was complete.
		stream.writer.Close()
		return stream.conn.EndStream(stream.call, nil)
	}
	_, _ = stream.writer.Write(packet.Payload) // This fails only once the transfer has.
	// After an abort QEMU ends by itself, and libvirt reports that in its own words.
	if t.qemuFreed.IsSet() && !rpc.IsCancelled(t.tasks.Cause()) {
		stream.broken.Do(func() { err = stream.conn.EndStream(stream.call, rpc.AsError(t.tasks.Cause())) })
	}
	return err
}
