package daemon

import (
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
)

// maxFrontConnections bounds what a local user can make the daemon hold.
const maxFrontConnections = 128

func (d *Daemon) serveTLSFront() error {
	if d.settings.TLSFront == "" {
		return nil
	}
	listener, err := net.Listen("tcp", d.settings.TLSFront)
	if err != nil {
		return fmt.Errorf("listen on tls_front: %w", err)
	}
	slots := make(chan struct{}, maxFrontConnections) // never closed
	d.accept(listener, func(conn net.Conn) {
		select {
		case slots <- struct{}{}:
			defer func() { <-slots }()
		default:
			conn.Close()
			return
		}
		if err := d.host.ServeFront(d.ctx, conn, originalAddress(conn)); err != nil && d.ctx.Err() == nil {
			d.log.WithError(err).Warn("refused a connection on tls_front")
		}
	})
	return nil
}

// originalAddress returns where a connection was going before the firewall redirected it.
func originalAddress(conn net.Conn) string {
	address := netip.MustParseAddrPort(conn.LocalAddr().String()).Addr().Unmap()
	socket, isTCP := conn.(*net.TCPConn)
	if !isTCP {
		return address.String()
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return address.String()
	}
	// Package unix has no call for this option. These two serve because their results can hold a socket address.
	_ = raw.Control(func(fd uintptr) {
		if address.Is4() {
			if got, err := unix.GetsockoptIPv6Mreq(int(fd), unix.SOL_IP, unix.SO_ORIGINAL_DST); err == nil {
				address = netip.AddrFrom4([4]byte(got.Multiaddr[4:8]))
			}
		} else if got, err := unix.GetsockoptIPv6MTUInfo(int(fd), unix.SOL_IPV6, unix.SO_ORIGINAL_DST); err == nil {
			address = netip.AddrFrom16(got.Addr.Addr)
		}
	})
	return address.String()
}
