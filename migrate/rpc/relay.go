package rpc

import (
	"errors"
	"slices"
)

// Forward writes a packet that was read from another connection.
func (c *Conn) Forward(p Packet) error { return c.write(p.Header, p.Payload) }

// OpenFor opens libvirtd's QEMU driver in place of a caller's own Open. The caller's reply is
// the next packet to be read.
func (c *Conn) OpenFor(call Header) error {
	const none, polkit, authPolkit = 0, 2, 70
	reply, err := c.exchange(AuthList)
	if err != nil {
		return err
	}
	d := decoder{rest: reply}
	methods := make([]uint32, min(d.word(), 32))
	for i := range methods {
		methods[i] = d.word()
	}
	switch {
	case len(methods) == 0 || slices.Contains(methods, none):
	case slices.Contains(methods, polkit):
		_, err = c.exchange(authPolkit)
	default:
		err = errors.New("it wants a SASL login, which Handoff cannot pass on")
	}
	if err != nil {
		return err
	}
	return c.write(call, openSystem())
}

// exchange makes a call without arguments, on a connection that is doing nothing else.
func (c *Conn) exchange(procedure Procedure) ([]byte, error) {
	if err := c.write(Header{Program: Remote, Procedure: procedure}, nil); err != nil {
		return nil, err
	}
	reply, err := c.Read()
	if err == nil && reply.Status == StatusError {
		err = &Error{reply.Payload}
	}
	return reply.Payload, err
}

func openSystem() []byte {
	var open encoder
	open.optional("qemu:///system")
	open.words(0)
	return open
}
