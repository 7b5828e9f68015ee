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
	"time"

	"handoff/migrate/nbd"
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
		return o.sendMemory(conn)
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

// serveLoopback uses TCP, which AppArmor and SELinux let QEMU reach as it is.
func (o *outgoing) serveLoopback(serve func(net.Conn) error) (port int, err error) {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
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

func (o *outgoing) relayReturnPath(to io.Writer) error {
	for {
		select {
		case message := <-o.channel.returnPath:
			_, _ = to.Write(message) // if QEMU has gone, libvirt says why
		case <-o.ctx.Done():
			return nil
		}
	}
}

// An export is one disk as QEMU's mirror sees the destination's.
type export struct {
	layer *outgoingLayer
	queue *mirrorQueue
}

func (o *outgoing) openExport(name string) nbd.Export {
	for _, layer := range o.layers {
		if layer.top && layer.disk.Carriage == mirrored && layer.disk.Export == name {
			layer.exported.Store(true)
			return export{layer, o.mirrors}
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
	return e.queue.write(e.layer, offset, data)
}

func (e export) Zero(offset, length int64) error {
	if e.layer.way != wayMirror {
		return nil
	}
	return e.queue.add(&change{layer: e.layer, Extent: storage.Extent{Offset: offset, Length: length}})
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
