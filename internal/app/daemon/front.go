package daemon

import (
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
)

// maxFrontConnections bounds what a local user can make the daemon hold.
const maxFrontConnections = 128

func (d *Daemon) serveFront() error {
	if d.settings.TLSFront == "" {
		return nil
	}
	listener, err := net.Listen("tcp", d.settings.TLSFront)
	if err != nil {
		return fmt.Errorf("listen on tls_front: %w", err)
	}
	places := make(chan struct{}, maxFrontConnections) // never closed
	d.accept(listener, func(conn net.Conn) {
		select {
		case places <- struct{}{}:
			defer func() { <-places }()
		default:
			conn.Close()
			return
		}
		if err := d.host.ServeFront(d.ctx, conn, originalAddress(conn)); err != nil && d.ctx.Err() == nil {
			d.log.WithError(err).Warn("the TLS front refused a connection")
		}
	})
	return nil
}

// originalAddress returns where a connection was going before the firewall turned it aside.
func originalAddress(conn net.Conn) string {
	local := netip.MustParseAddrPort(conn.LocalAddr().String()).Addr().Unmap()
	address := local
	if socket, ok := conn.(*net.TCPConn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			// These two calls merely have room for the socket addresses.
			_ = raw.Control(func(fd uintptr) {
				if local.Is4() {
					if got, err := unix.GetsockoptIPv6Mreq(int(fd), unix.SOL_IP, unix.SO_ORIGINAL_DST); err == nil {
						address = netip.AddrFrom4([4]byte(got.Multiaddr[4:8]))
					}
				} else if got, err := unix.GetsockoptIPv6MTUInfo(int(fd), unix.SOL_IPV6, unix.SO_ORIGINAL_DST); err == nil {
					address = netip.AddrFrom16(got.Addr.Addr)
				}
			})
		}
	}
	return address.String()
}
