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
}

// Path describes the session's present connection.
func (s *Session) Path() (path Path) {
	s.mu.Lock()
	conn := s.latest
	s.mu.Unlock()
	onSocket(conn, func(fd int) {
		info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		if err != nil {
			return
		}
		limit := float64(s.limiter.Limit())
		isHeldBack := limit < math.MaxInt64 && s.limiter.Tokens() < maxPayload
		path.Capacity = min(float64(info.Delivery_rate), limit)
		path.IsStarved = info.Notsent_bytes == 0 && !isHeldBack
	})
	return path
}

// tune is best effort. BBR keeps a lossy link full and its router's queue empty.
func tune(conn net.Conn) *socket {
	onSocket(conn, func(fd int) {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, leastInKernel)
		_ = unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr")
	})
	return &socket{Conn: conn}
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
