package server

import (
	"encoding/binary"
	"net"

	"golang.org/x/sys/unix"
)

// A capture has the Ethernet headers of some frames that have passed a device.
type capture interface {
	// next fills in a header, and reports whether the device sent that frame or received it. It never waits,
	// and fails if there is no frame.
	next(header []byte) (isOutgoing bool, err error)
	close()
}

type packetSocket int

func (kernel) capture(device int, from net.HardwareAddr) (capture, error) {
	const sourceAt = 6
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: sourceAt + 2},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: binary.BigEndian.Uint32(from[2:]), Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: ethernetHeader},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
	}
	// It gets nothing until it is bound, and by then it has the filter.
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	filter := &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	err = unix.SetsockoptSockFprog(socket, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, filter)
	if err == nil {
		anyProtocol := binary.NativeEndian.Uint16(bigEndian(unix.ETH_P_ALL))
		err = unix.Bind(socket, &unix.SockaddrLinklayer{Protocol: anyProtocol, Ifindex: device})
	}
	if err != nil {
		unix.Close(socket)
		return nil, err
	}
	return packetSocket(socket), nil
}

func (s packetSocket) next(header []byte) (isOutgoing bool, err error) {
	_, sender, err := unix.Recvfrom(int(s), header, 0)
	address, isLinkLayer := sender.(*unix.SockaddrLinklayer)
	return isLinkLayer && address.Pkttype == unix.PACKET_OUTGOING, err
}

func (s packetSocket) close() { unix.Close(int(s)) }
