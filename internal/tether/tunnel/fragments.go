package tunnel

import (
	"encoding/binary"
	"errors"
)

// A full frame does not fit a datagram, and two datagrams for each would waste the link. So
// datagrams are filled with fragments of packets. A fragment has three big-endian numbers of 16 bits,
// and then its bytes:
//
//	packet  counts the packets that are cut into several fragments
//	offset  is where in the packet the fragment belongs
//	size    has its top bit set in a packet's last fragment

const (
	fragmentHeader = 6
	lastFragment   = 1 << 15
	// This many packets can be incomplete at once, as when datagrams overtake each other.
	openPackets = 64
)

var errMalformed = errors.New("the peer sent a malformed datagram")

// A fragmenter splits packets into fragments, and fills datagrams with them.
type fragmenter struct {
	// room returns how large a datagram may be now, and send is done with one when it returns.
	room func() int
	send func(datagram []byte) error

	datagram []byte
	limit    int
	// split counts the packets that have taken several fragments.
	split uint16
}

func (f *fragmenter) put(packet []byte) error {
	for offset := 0; offset < len(packet); {
		if len(f.datagram) == 0 {
			f.limit = min(f.room(), lastFragment)
		}
		size := min(len(packet)-offset, f.limit-len(f.datagram)-fragmentHeader)
		flags := 0
		if offset+size == len(packet) {
			flags = lastFragment
		} else if offset == 0 {
			f.split++
		}
		for _, number := range []uint16{f.split, uint16(offset), uint16(size | flags)} {
			f.datagram = binary.BigEndian.AppendUint16(f.datagram, number)
		}
		f.datagram = append(f.datagram, packet[offset:offset+size]...)
		offset += size
		if f.limit-len(f.datagram) > fragmentHeader {
			continue
		}
		if err := f.flush(); err != nil {
			return err
		}
	}
	return nil
}

func (f *fragmenter) flush() error {
	if len(f.datagram) == 0 {
		return nil
	}
	err := f.send(f.datagram)
	f.datagram = f.datagram[:0]
	return err
}

// A reassembler puts packets together again. QUIC delivers no datagram twice, so it need only count their bytes.
type reassembler struct {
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

func (r *reassembler) receive() (packet []byte, err error) {
	for packet == nil && err == nil {
		if len(r.unread) == 0 {
			r.unread, err = r.next()
		} else {
			packet, err = r.takeFragment()
		}
	}
	return packet, err
}

// takeFragment returns nil unless the fragment completes a packet.
func (r *reassembler) takeFragment() ([]byte, error) {
	if len(r.unread) < fragmentHeader {
		return nil, errMalformed
	}
	number := binary.BigEndian.Uint16(r.unread)
	offset := int(binary.BigEndian.Uint16(r.unread[2:]))
	sizeAndFlag := int(binary.BigEndian.Uint16(r.unread[4:]))
	size, isLast := sizeAndFlag&^lastFragment, sizeAndFlag&lastFragment != 0
	if fragmentHeader+size > len(r.unread) || offset+size > MaxPacket {
		return nil, errMalformed
	}
	fragment := r.unread[fragmentHeader : fragmentHeader+size]
	r.unread = r.unread[fragmentHeader+size:]
	if offset == 0 && isLast {
		return fragment, nil
	}
	return r.open[number%openPackets].add(number, offset, fragment, isLast), nil
}

func (p *openPacket) add(number uint16, offset int, fragment []byte, isLast bool) (whole []byte) {
	if p.number != number {
		*p = openPacket{number: number, data: p.data[:0]}
	}
	if missing := offset + len(fragment) - len(p.data); missing > 0 {
		p.data = append(p.data, make([]byte, missing)...)
	}
	p.received += copy(p.data[offset:], fragment)
	p.hasEnd = p.hasEnd || isLast
	if !p.hasEnd || p.received != len(p.data) {
		return nil
	}
	whole = p.data
	*p = openPacket{data: p.data[:0]}
	return whole
}
