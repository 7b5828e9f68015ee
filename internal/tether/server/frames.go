package server

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

const (
	ethernetHeader = 14
	leastFrame     = 60
	// IPv6's neighbour discovery accepts no other hop limit.
	hopLimit = 255
)

var broadcast = net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

func bigEndian(number int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(number)) }

func frameOf(to, from net.HardwareAddr, etherType int, payload []byte) []byte {
	frame := slices.Concat[[]byte](to, from, bigEndian(etherType), payload)
	padding := make([]byte, max(0, leastFrame-len(frame)))
	return append(frame, padding...)
}

func arpRequest(nic net.HardwareAddr, sender, target netip.Addr) []byte {
	// Ethernet, IPv4, the lengths of their addresses, and the operation.
	header := []byte{0, 1, 0x08, 0x00, 6, 4, 0, 1}
	unknown := make([]byte, len(nic))
	return slices.Concat[[]byte](header, nic, sender.AsSlice(), unknown, target.AsSlice())
}

func ipv4Packet(from, to netip.Addr, protocol byte, payload []byte) []byte {
	const headerSize, checksumAt = 20, 10
	versionAndSize := []byte{0x45, 0}
	unfragmented := []byte{0, 0, 0, 0}
	header := slices.Concat(versionAndSize, bigEndian(headerSize+len(payload)), unfragmented,
		[]byte{hopLimit, protocol, 0, 0}, from.AsSlice(), to.AsSlice())
	copy(header[checksumAt:], checksum(header))
	return append(header, payload...)
}

// icmpv6Packet fills in the message's checksum.
func icmpv6Packet(from, to netip.Addr, message []byte) []byte {
	const checksumAt = 2
	version := []byte{0x60, 0, 0, 0}
	addresses := slices.Concat(from.AsSlice(), to.AsSlice())
	sum := checksum(slices.Concat(addresses, bigEndian(len(message)), bigEndian(unix.IPPROTO_ICMPV6), message))
	return slices.Concat(version, bigEndian(len(message)), []byte{unix.IPPROTO_ICMPV6, hopLimit}, addresses,
		message[:checksumAt], sum, message[checksumAt+len(sum):])
}

// checksum is the Internet's, of an even number of bytes.
func checksum(data []byte) []byte {
	sum := 0
	for word := range slices.Chunk(data, 2) {
		sum += int(binary.BigEndian.Uint16(word))
		sum = sum&0xffff + sum>>16
	}
	return bigEndian(^sum)
}
