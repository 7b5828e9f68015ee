package link

import (
	"math"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Control waits behind the burst that is being written, and behind the socket's queue. So
// each lasts about this long on the link, within these bounds.
const (
	burstTime     = 2 * time.Millisecond
	mostBurst     = 256 << 10
	leastInKernel = 32 << 10
)

// A Path is what TCP knows of the way to the peer. It is the zero value where TCP does not say.
type Path struct {
	// Capacity is how fast the latest bursts were delivered, in bytes a second, or the bulk
	// lane's limit if that is lower. It is known long before the link has been full for a while.
	Capacity float64
	// IsStarved means that the network, and the limit, would take more now. Whatever is
	// still unsent then waits for this host's CPU or for the peer.
	IsStarved bool
	// IsOutranked means that the bulk lane waits for a session of higher priority.
	IsOutranked bool
}

// Path describes the session's present connection.
func (s *Session) Path() (path Path) {
	s.mu.Lock()
	conn, sharedLimit := s.latest, s.grant.Limit
	wasRefused := time.Since(s.refusedAt) < reportEvery
	path.IsOutranked = wasRefused && s.grant.IsOutranked
	s.mu.Unlock()
	onSocket(conn, func(fd int) {
		info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		if err != nil {
			return
		}
		limit := float64(s.limiter.Limit())
		isHeldBack := wasRefused || limit < math.MaxInt64 && s.limiter.Tokens() < maxPayload
		if sharedLimit > 0 {
			limit = min(limit, float64(sharedLimit))
		}
		path.Capacity = min(float64(info.Delivery_rate), limit)
		path.IsStarved = info.Notsent_bytes == 0 && !isHeldBack
	})
	return path
}

// tune is best effort. BBR keeps a lossy link full and its router's queue empty.
func tune(conn net.Conn) *socket {
	onSocket(conn, func(fd int) {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, leastInKernel)
		if unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr") != nil {
			// Any limit has the kernel space out the packets, whose bursts would look like a full line.
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MAX_PACING_RATE, math.MaxInt32)
		}
	})
	return &socket{Conn: conn}
}

// widenWindows is for a connection whose peer is known, and is best effort. Linux's default buffers hold one
// connection to about 50 Mbit/s at 600 ms. Only root may exceed them.
func widenWindows(conn net.Conn) {
	const distant = 20 * time.Millisecond
	onSocket(conn, func(fd int) {
		info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		if err != nil || time.Duration(info.Min_rtt)*time.Microsecond < distant {
			return
		}
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, window)
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, window) == nil {
			// The kernel no longer raises this once the buffer's size is fixed.
			_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_WINDOW_CLAMP, window)
		}
	})
}

// fitBurst follows the link's capacity.
func (c *connection) fitBurst() {
	frames := min(int64(c.Path().Capacity*burstTime.Seconds()), mostBurst) / maxFrame
	frames = max(frames, 1)
	if c.burstFrames.Swap(frames) == frames {
		return
	}
	onSocket(c.socket.Conn, func(fd int) {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, max(leastInKernel, int(2*frames*maxFrame)))
	})
}

// onSocket does nothing for a connection that has no socket, or has been closed.
func onSocket(conn net.Conn, use func(fd int)) {
	withSocket, ok := conn.(syscall.Conn)
	if !ok {
		return
	}
	if raw, err := withSocket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { use(int(fd)) })
	}
}
