package migrate

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"handoff/migrate/nbd"
	"handoff/migrate/qemu"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// listen points libvirt at sockets of ours, in place of the destination QEMU's.
func (o *outgoing) listen(prepared rpc.Prepared) (rpc.Prepared, error) {
	var connected atomic.Bool
	port, err := o.serveLoopback(func(conn net.Conn) error {
		if connected.Swap(true) {
			return errors.New("QEMU opened a second connection for memory")
		}
		o.spawn(func() error { return o.relayReturnPath(conn) })
		// It is libvirt that connects. QEMU has the socket once something comes.
		stream := bufio.NewReader(conn)
		if _, err := stream.Peek(1); err == nil {
			o.shortenQueue(conn)
		}
		return o.sendMemory(stream)
	})
	if prepared.URI = fmt.Sprintf("tcp://127.0.0.1:%d", port); err != nil || !o.flags.Has(rpc.CopyStorage) {
		return prepared, err
	}
	port, err = o.serveLoopback(func(conn net.Conn) error {
		if err := nbd.Serve(conn, o.openExport); err != nil {
			return fmt.Errorf("take QEMU's disk mirror: %w", err)
		}
		return nil
	})
	if err == nil {
		prepared.Cookie, err = rpc.WithNBDPort(prepared.Cookie, port)
	}
	return prepared, err
}

// relayReturnPath spares the switchover a round trip, by telling QEMU at once that its stream
// has been loaded. Finish is what checks that. On a dark link QEMU is left to wait, since
// until it is told, the migration can still be aborted.
func (o *outgoing) relayReturnPath(to io.Writer) error {
	const lately = 300 * time.Millisecond
	for ended := o.streamEnded.done; ; {
		var message []byte
		select {
		case message = <-o.channel.returnPath:
		case <-ended:
			if ended = nil; o.channel.session.Silence() < lately {
				message = []byte(qemu.Loaded)
			}
		case <-o.ctx.Done():
			return nil
		}
		// If QEMU has gone, libvirt says why.
		if _, _ = to.Write(message); string(message) == qemu.Loaded {
			return nil
		}
	}
}

// An export is one disk as QEMU's mirror sees the destination's.
type export struct {
	layer    *outgoingLayer
	transfer *outgoing
}

func (o *outgoing) openExport(name string) nbd.Export {
	for _, layer := range o.layers {
		if layer.top && layer.disk.Carriage == mirrored && layer.disk.Export == name {
			layer.exported.Store(true)
			return export{layer, o}
		}
	}
	return nil
}

func (e export) Size() int64 { return sectorsOf(e.layer.Size) }

// sectorsOf rounds a size up, as QEMU does.
func sectorsOf(size int64) int64 {
	return (size + nbd.SectorSize - 1) / nbd.SectorSize * nbd.SectorSize
}

// Write drops the mirror of a shared disk, which would copy it onto itself.
func (e export) Write(offset int64, data []byte) error {
	if e.layer.way != wayMirror {
		return nil
	}
	// Or each handoff that waits its turn would fill a queue.
	if err := e.transfer.admitted.wait(e.transfer.ctx); err != nil {
		return err
	}
	return e.transfer.mirrors.write(e.layer, offset, data)
}

func (e export) Zero(offset, length int64) error {
	if e.layer.way != wayMirror {
		return nil
	}
	return e.transfer.mirrors.add(&change{layer: e.layer, Extent: storage.Extent{Offset: offset, Length: length}})
}

// checkMirrored guards against a libvirt that chooses other disks than we expect.
func (o *outgoing) checkMirrored() error {
	for _, layer := range o.layers {
		if layer.way == wayMirror && !layer.exported.Load() {
			return fmt.Errorf("disk %s (%s) would be left behind: libvirt never copied it", layer.disk.Target, layer.Path)
		}
	}
	return nil
}
