package migrate

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"handoff/migrate/nbd"
	"handoff/migrate/qemu"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// listen points libvirt at sockets of ours, in place of the destination QEMU's.
func (o *outgoing) listen(prepared rpc.Prepared) (rpc.Prepared, error) {
	var connected atomic.Bool
	port, err := o.serveLoopback(shortQueue, func(conn net.Conn) error {
		if connected.Swap(true) {
			return errors.New("QEMU opened a second connection for memory")
		}
		o.spawn(func() error { return o.relayReturnPath(conn) })
		return o.sendMemory(conn)
	})
	if prepared.URI = fmt.Sprintf("tcp://127.0.0.1:%d", port); err != nil || !o.flags.Has(rpc.CopyStorage) {
		return prepared, err
	}
	port, err = o.serveLoopback(net.ListenConfig{}, func(conn net.Conn) error {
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

// shortQueue keeps the kernel from holding megabytes of old pages when the guest stops. The
// size of QEMU's own buffer follows from the window and the segment size.
var shortQueue = net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) error {
	const window, segment = 96 << 10, 7 << 10
	return socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, window) // or the downtime is longer
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG, segment)
	})
}}

// serveLoopback uses TCP, which AppArmor and SELinux let QEMU reach as it is.
func (o *outgoing) serveLoopback(options net.ListenConfig, serve func(net.Conn) error) (port int, err error) {
	options.SetMultipathTCP(false)
	listener, err := options.Listen(context.Background(), "tcp4", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	// It outlasts a failure. libvirt would report a refused connection in place of
	// the cause, but a broken one makes it ask Finish.
	accepting := make(chan struct{})
	o.stopListening = append(o.stopListening, func() {
		listener.Close()
		<-accepting
	})
	go func() {
		defer close(accepting)
		for {
			conn, err := listener.Accept()
			if err != nil {
				o.fail(err)
				return
			}
			if !o.isOurs(conn) {
				o.departure.log.Warn("refused a local connection that was neither libvirt's nor the guest's QEMU's")
				conn.Close()
				continue
			}
			o.spawn(func() error {
				defer conn.Close()
				if o.ctx.Err() == nil {
					defer context.AfterFunc(o.ctx, func() { conn.Close() })()
				} else if conn.SetDeadline(time.Now().Add(time.Second)) != nil {
					return nil
				}
				return serve(conn)
			})
		}
	}()
	return int(netip.MustParseAddrPort(listener.Addr().String()).Port()), nil
}

// isOurs finds the other end among the kernel's sockets, as any user can reach loopback.
func (o *outgoing) isOurs(conn net.Conn) bool {
	const local, remote, uid, inode = 1, 2, 7, 9
	spell := func(address net.Addr) string {
		parsed := netip.MustParseAddrPort(address.String())
		return fmt.Sprintf("%08X:%04X", binary.NativeEndian.Uint32(parsed.Addr().AsSlice()), parsed.Port())
	}
	table, _ := os.ReadFile("/proc/net/tcp")
	for line := range strings.Lines(string(table)) {
		row := strings.Fields(line)
		// A socket that has been closed has no inode, and is listed as root's.
		if len(row) > inode && row[local] == spell(conn.RemoteAddr()) && row[remote] == spell(conn.LocalAddr()) && row[inode] != "0" {
			return row[uid] == "0" || o.qemu.owns(row[inode])
		}
	}
	return false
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
