package qemuproc

import (
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// streamBuffer is asked of each end of a socket for QEMU's memory. The kernel doubles it.
const streamBuffer = 128 << 10

// A Direction is the way in which memory flows through a socket, as QEMU sees it.
type Direction int

// The directions.
const (
	Sends Direction = iota
	Receives
)

// ShortenQueue cuts the kernel's buffers at both ends of a loopback connection to QEMU. They
// could otherwise hold megabytes of old pages, or a gigabyte of zero pages, when the guest
// stops. Where the kernel does not allow it, the downtime is longer.
func (p Process) ShortenQueue(conn net.Conn, direction Direction) {
	socket, ok := conn.(*net.TCPConn)
	if !ok {
		return
	}
	setOwnBuffer, qemusBuffer := socket.SetReadBuffer, unix.SO_SNDBUF
	if direction == Receives {
		setOwnBuffer, qemusBuffer = socket.SetWriteBuffer, unix.SO_RCVBUF
	}
	_ = setOwnBuffer(streamBuffer)
	if other, found := otherEnd(conn); found {
		p.setSocketOption(other.inode, qemusBuffer, streamBuffer)
	}
}

// setSocketOption borrows one of the process's sockets for a moment.
func (p Process) setSocketOption(inode uint64, option, value int) {
	handle, err := unix.PidfdOpen(p.PID, 0)
	if err != nil {
		return
	}
	defer unix.Close(handle)
	borrowed, err := unix.PidfdGetfd(handle, p.descriptorOf(inode), 0)
	if err != nil {
		return
	}
	defer unix.Close(borrowed)
	_ = unix.SetsockoptInt(borrowed, unix.SOL_SOCKET, option, value)
}

// IsOursOrRoots reports whether a loopback connection comes from this QEMU, or from root.
func (p Process) IsOursOrRoots(conn net.Conn) bool {
	other, found := otherEnd(conn)
	return found && (other.uid == 0 || p.descriptorOf(other.inode) >= 0)
}

// descriptorOf returns the process's number for the socket with this inode, or -1.
func (p Process) descriptorOf(inode uint64) int {
	dir, socket := fmt.Sprintf("/proc/%d/fd/", p.PID), fmt.Sprintf("socket:[%d]", inode)
	entries, _ := os.ReadDir(dir) // A process that has ended has none.
	for _, entry := range entries {
		if target, _ := os.Readlink(dir + entry.Name()); target == socket {
			number, _ := strconv.Atoi(entry.Name())
			return number
		}
	}
	return -1
}

type tcpSocket struct{ uid, inode uint64 }

// otherEnd finds a local connection's other socket in the kernel's table.
func otherEnd(conn net.Conn) (socket tcpSocket, found bool) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return socket, false
	}
	//nolint:staticcheck // Their successor is a netlink client, which is much for one look-up.
	readTable, readIPv6 := proc.NetTCP, proc.NetTCP6
	if local, isTCP := conn.LocalAddr().(*net.TCPAddr); isTCP && local.IP.To4() == nil {
		readTable = readIPv6
	}
	table, _ := readTable()
	for _, row := range table {
		// A socket that has been closed has no inode, and is listed as root's.
		if row.Inode != 0 &&
			isAddress(conn.RemoteAddr(), row.LocalAddr, row.LocalPort) &&
			isAddress(conn.LocalAddr(), row.RemAddr, row.RemPort) {
			return tcpSocket{row.UID, row.Inode}, true
		}
	}
	return socket, false
}

func isAddress(address net.Addr, ip net.IP, port uint64) bool {
	// procfs reads the table as if every CPU were little-endian.
	if binary.NativeEndian.Uint16([]byte{0, 1}) == 1 {
		ip = slices.Clone(ip)
		for word := range slices.Chunk(ip, 4) {
			slices.Reverse(word)
		}
	}
	tcp, ok := address.(*net.TCPAddr)
	return ok && uint64(tcp.Port) == port && tcp.IP.Equal(ip)
}
