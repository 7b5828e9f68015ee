package tunnel

import (
	"encoding/binary"
	"errors"
)

// A full frame does not fit a datagram, and two datagrams for each would waste the link. So
// datagrams are filled with pieces of packets. A piece has three big-endian numbers of 16 bits,
// and then its bytes:
//
//	packet  counts the packets that are cut into several pieces
//	offset  is where in the packet the piece belongs
//	size    has its top bit set in a packet's last piece

const (
	pieceHeader = 6
	lastPiece   = 1 << 15
	// This many packets can be incomplete at once, as when datagrams overtake each other.
	openPackets = 64
)

var errMalformed = errors.New("the peer sent a malformed datagram")

// A cutter fills datagrams.
type cutter struct {
	// room returns how large a datagram may be now, and send is done with one when it returns.
	room func() int
	send func(datagram []byte) error

	datagram []byte
	limit    int
	cut      uint16
}

func (c *cutter) put(packet []byte) error {
	for offset := 0; offset < len(packet); {
		if len(c.datagram) == 0 {
			c.limit = min(c.room(), lastPiece)
		}
		size := min(len(packet)-offset, c.limit-len(c.datagram)-pieceHeader)
		flags := 0
		if offset+size == len(packet) {
			flags = lastPiece
		} else if offset == 0 {
			c.cut++
		}
		for _, number := range []uint16{c.cut, uint16(offset), uint16(size | flags)} {
			c.datagram = binary.BigEndian.AppendUint16(c.datagram, number)
		}
		c.datagram = append(c.datagram, packet[offset:offset+size]...)
		offset += size
		if c.limit-len(c.datagram) > pieceHeader {
			continue
		}
		if err := c.flush(); err != nil {
			return err
		}
	}
	return nil
}

func (c *cutter) flush() error {
	if len(c.datagram) == 0 {
		return nil
	}
	err := c.send(c.datagram)
	c.datagram = c.datagram[:0]
	return err
}

// A joiner makes packets of pieces. QUIC delivers no datagram twice, so it need only count their bytes.
type joiner struct {
	next func() (datagram []byte, err error)

	unread []byte
	open   [openPackets]openPacket
}

type openPacket struct {
	number   uint16
	data     []byte
	received int
	hasEnd   bool
}

func (j *joiner) receive() (packet []byte, err error) {
	for packet == nil && err == nil {
		if len(j.unread) == 0 {
			j.unread, err = j.next()
		} else {
			packet, err = j.takePiece()
		}
	}
	return packet, err
}

// takePiece returns nil unless the piece completes a packet.
func (j *joiner) takePiece() ([]byte, error) {
	if len(j.unread) < pieceHeader {
		return nil, errMalformed
	}
	number := binary.BigEndian.Uint16(j.unread)
	offset := int(binary.BigEndian.Uint16(j.unread[2:]))
	sizeAndFlag := int(binary.BigEndian.Uint16(j.unread[4:]))
	size, isLast := sizeAndFlag&^lastPiece, sizeAndFlag&lastPiece != 0
	if pieceHeader+size > len(j.unread) || offset+size > MaxPacket {
		return nil, errMalformed
	}
	piece := j.unread[pieceHeader : pieceHeader+size]
	j.unread = j.unread[pieceHeader+size:]
	if offset == 0 && isLast {
		return piece, nil
	}
	return j.open[number%openPackets].add(number, offset, piece, isLast), nil
}

func (p *openPacket) add(number uint16, offset int, piece []byte, isLast bool) (whole []byte) {
	if p.number != number {
		*p = openPacket{number: number, data: p.data[:0]}
	}
	if missing := offset + len(piece) - len(p.data); missing > 0 {
		p.data = append(p.data, make([]byte, missing)...)
	}
	p.received += copy(p.data[offset:], piece)
	p.hasEnd = p.hasEnd || isLast
	if !p.hasEnd || p.received != len(p.data) {
		return nil
	}
	whole = p.data
	*p = openPacket{data: p.data[:0]}
	return whole
}
