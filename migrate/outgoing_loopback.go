package migrate

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// streamBuffer is asked of each end of a socket for QEMU's memory. The kernel doubles it.
const streamBuffer = 128 << 10

// shortenQueue keeps the kernel from holding megabytes of old pages when the guest stops.
// If it cannot, the downtime is longer.
func (o *outgoing) shortenQueue(conn net.Conn) {
	if _, inode := otherEnd(conn); inode != "" {
		o.qemu.limitBuffer(inode, unix.SO_SNDBUF, streamBuffer)
	}
	if socket, ok := conn.(*net.TCPConn); ok {
		_ = socket.SetReadBuffer(streamBuffer)
	}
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

// isOurs is needed as any user can reach loopback.
func (o *outgoing) isOurs(conn net.Conn) bool {
	user, inode := otherEnd(conn)
	return user == "0" || inode != "" && o.qemu.descriptorOf(inode) >= 0
}

// otherEnd finds a local connection's other socket in the kernel's table.
func otherEnd(conn net.Conn) (user, socket string) {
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
			return row[uid], row[inode]
		}
	}
	return "", ""
}
