// Package rpc speaks as much of libvirt's wire protocol as a migration's
// destination needs. Errors and unknown parameters pass through it unchanged.
package rpc

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync"
)

// Programs.
const (
	Remote    = 0x20008086
	KeepAlive = 0x6b656570
)

// A Procedure is a call's number within its program.
type Procedure uint32

// Procedures of the Remote program.
const (
	Open            Procedure = 1
	Close           Procedure = 2
	SupportsFeature Procedure = 60
	AuthList        Procedure = 66
	OldPrepare      Procedure = 214
	OldFinish       Procedure = 217
	Prepare         Procedure = 303
	PrepareTunnel   Procedure = 304
	Finish          Procedure = 306

	pong Procedure = 2 // of the KeepAlive program
)

// Types of packet.
const (
	TypeCall = iota
	TypeReply
	TypeMessage
	TypeStream
)

// Statuses of a packet.
const (
	StatusOK = iota
	StatusError
	StatusContinue
)

const (
	headerSize = 28 // with the length before it
	maxPacket  = 32 << 20
	// maxStreamData is the most that every libvirt takes in one packet.
	maxStreamData = 262120
)

// A Header opens each packet.
type Header struct {
	Program   uint32
	Version   uint32
	Procedure Procedure
	Type      uint32
	Serial    uint32
	Status    uint32
}

// A Packet is one message of the protocol.
type Packet struct {
	Header
	Payload []byte
}

// A Conn reads packets in one goroutine, and writes them from any.
type Conn struct {
	in *bufio.Reader

	mu  sync.Mutex
	out io.Writer
}

// NewConn wraps a socket.
func NewConn(socket io.ReadWriter) *Conn {
	return &Conn{in: bufio.NewReader(socket), out: socket}
}

func (c *Conn) Read() (Packet, error) {
	var head struct {
		Length uint32
		Header
	}
	if err := binary.Read(c.in, binary.BigEndian, &head); err != nil {
		return Packet{}, err
	}
	if head.Length < headerSize || head.Length > maxPacket {
		return Packet{}, fmt.Errorf("a libvirt packet of %d bytes is outside %d to %d",
			head.Length, headerSize, maxPacket)
	}
	p := Packet{head.Header, make([]byte, head.Length-headerSize)}
	_, err := io.ReadFull(c.in, p.Payload)
	return p, err
}

func (c *Conn) write(h Header, payload []byte) error {
	var head encoder
	head.words(uint32(headerSize+len(payload)), h.Program, 1, uint32(h.Procedure), h.Type, h.Serial, h.Status)
	c.mu.Lock()
	defer c.mu.Unlock()
	buffers := net.Buffers{head, payload}
	_, err := buffers.WriteTo(c.out)
	return err
}

// Reply answers a call with a payload, or with failure if that is not nil.
func (c *Conn) Reply(call Header, payload []byte, failure *Error) error {
	call.Type = TypeReply
	return c.conclude(call, payload, failure)
}

// EndStream confirms the end of the stream that call opened, or breaks it.
func (c *Conn) EndStream(call Header, failure *Error) error {
	call.Type = TypeStream
	return c.conclude(call, nil, failure)
}

func (c *Conn) conclude(h Header, payload []byte, failure *Error) error {
	h.Status = StatusOK
	if failure != nil {
		h.Status = StatusError
		payload = failure.Encoded
	}
	return c.write(h, payload)
}

// Pong answers a keepalive. libvirt also takes one that it has not asked for.
func (c *Conn) Pong() error {
	return c.write(Header{Program: KeepAlive, Procedure: pong, Type: TypeMessage}, nil)
}

// OpenName returns the URI in the payload of Open, or "".
func OpenName(payload []byte) string { return (&decoder{rest: payload}).optional() }
