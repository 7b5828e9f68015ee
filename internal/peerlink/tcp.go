package peerlink

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// A tcpState is what the kernel says of a connection. Packets count as full ones.
type tcpState struct {
	// unsent is the bytes that wait in this host, and inFlight those that are on the way.
	unsent, inFlight int64
	// deliveredPackets and resentPackets wrap around.
	deliveredPackets, resentPackets uint32
	packetSize                      int64
	roundTrip                       time.Duration
	// leastRoundTrip is that of the last five minutes.
	leastRoundTrip time.Duration
	// isStalled means that nothing has been acknowledged for long, as on a path that has died.
	isStalled bool
}

// A tcpSocket is a connection as the kernel has it.
type tcpSocket interface {
	// state reports false for a socket that has been closed.
	state() (_ tcpState, ok bool)
	// restartBBR has BBR forget what it has measured. It leaves any other congestion control alone.
	restartBBR()
}

type kernelSocket struct{ *net.TCPConn }

func (s kernelSocket) restartBBR() {
	onSocket(s.TCPConn, func(fd int) error {
		if name, err := unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION); name != "bbr" {
			return err
		}
		// Linux ignores a change to the algorithm that is in use. Every kernel has reno.
		if err := unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno"); err != nil {
			return err
		}
		return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr")
	})
}

func (s kernelSocket) state() (state tcpState, ok bool) {
	ok = onSocket(s.TCPConn, func(fd int) error {
		info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		if err != nil {
			return err
		}
		packets := int64(info.Unacked) - int64(info.Sacked) - int64(info.Lost) + int64(info.Retrans)
		state = tcpState{
			unsent: int64(info.Notsent_bytes), inFlight: packets * int64(info.Snd_mss),
			deliveredPackets: info.Delivered, resentPackets: info.Total_retrans, packetSize: int64(info.Snd_mss),
			roundTrip:      time.Duration(info.Rtt) * time.Microsecond,
			leastRoundTrip: time.Duration(info.Min_rtt) * time.Microsecond,
			isStalled:      info.Backoff > 0,
		}
		return nil
	})
	return state, ok
}

// onSocket reports whether use was called, and succeeded.
func onSocket(socket *net.TCPConn, use func(fd int) error) (ok bool) {
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { ok = use(int(fd)) == nil })
	}
	return ok
}
