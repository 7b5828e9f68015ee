package hosttest

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"handoff/migrate/rpc"
)

// These are the procedures that the fake answers, beside those of package rpc. The numbers are from libvirt's
// remote_protocol.x.
const (
	DefineXML            rpc.Procedure = 11
	Destroy              rpc.Procedure = 12
	getXMLDesc           rpc.Procedure = 14
	lookupByName         rpc.Procedure = 23
	lookupByUUID         rpc.Procedure = 24
	Resume               rpc.Procedure = 28
	SetAutostart         rpc.Procedure = 29
	IsPersistent         rpc.Procedure = 151
	memoryStats          rpc.Procedure = 159
	GetBlockInfo         rpc.Procedure = 194
	getState             rpc.Procedure = 212
	Undefine             rpc.Procedure = 231
	ListAllDomains       rpc.Procedure = 273
	listAllSnapshots     rpc.Procedure = 274
	listAllStoragePools  rpc.Procedure = 281
	getJobStats          rpc.Procedure = 298
	setMemoryStatsPeriod rpc.Procedure = 308
	listAllCheckpoints   rpc.Procedure = 413
)

var (
	errNoDomain = errors.New("domain not found")
	errBadName  = errors.New("the name cannot contain '\n'")
)

// asRefusal encodes an error as libvirt does. It returns nil for nil.
func asRefusal(err error) *rpc.Error {
	const operationFailed, xmlDetail, noDomain, fromQEMU, levelError = 9, 35, 42, 10, 2
	code := uint32(operationFailed)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errBadName):
		code = xmlDetail
	case errors.Is(err, errNoDomain):
		code = noDomain
	}
	message, rest := encodeString(err.Error()), rpc.Words(levelError, 0, 0, 0, 0, 0, 0, 0)
	return &rpc.Error{Encoded: slices.Concat(rpc.Words(code, fromQEMU, 1), message, rest)}
}

func encodeString(text string) []byte {
	return slices.Concat(rpc.Words(uint32(len(text))), []byte(text), make([]byte, -len(text)&3))
}

func decodeString(payload []byte) string {
	return string(payload[4:][:binary.BigEndian.Uint32(payload)])
}

func encodeBool(value bool) []byte {
	if value {
		return rpc.Words(1)
	}
	return rpc.Words(0)
}

func (d Domain) rawUUID() []byte {
	raw, _ := hex.DecodeString(strings.ReplaceAll(d.UUID, "-", "")) // It is from a definition that has been parsed.
	return raw
}

// handle is how calls and replies name a domain.
func (d Domain) handle() []byte {
	return slices.Concat(encodeString(d.Name), d.rawUUID(), rpc.Words(1))
}

// A connection is one client's.
type connection struct {
	*Libvirt
	// prepared is the QEMU that this connection's Prepare has started.
	prepared *fakeQEMU
}

func (l *Libvirt) serve(socket net.Conn) {
	c, conn := &connection{Libvirt: l}, rpc.NewConn(socket)
	defer c.close(socket)
	for {
		packet, err := conn.Read()
		switch {
		case err != nil:
		case packet.Type != rpc.TypeStream:
			payload, refusal := c.call(packet)
			err = conn.Reply(packet.Header, payload, asRefusal(refusal))
		case packet.Status != rpc.StatusContinue:
			err = conn.EndStream(packet.Header, nil)
		default:
			if _, broken := c.prepared.Write(packet.Payload); broken != nil {
				err = conn.EndStream(packet.Header, asRefusal(broken))
			}
		}
		if err != nil {
			return
		}
	}
}

// close ends a migration that the connection has prepared and not finished, as libvirt does.
func (c *connection) close(socket net.Conn) {
	socket.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.sockets, socket)
	if c.domain.State == Incoming && c.qemu == c.prepared {
		c.endQEMU()
	}
}

func (c *connection) call(packet rpc.Packet) ([]byte, error) {
	c.mu.Lock()
	hook := c.hooks[packet.Procedure]
	c.mu.Unlock()
	if hook != nil {
		if err := hook(); err != nil {
			return nil, err
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.answer(packet.Procedure, packet.Payload)
}

func (c *connection) answer(procedure rpc.Procedure, arguments []byte) ([]byte, error) {
	d := &c.domain
	switch procedure {
	case rpc.Open, rpc.Close:
		return nil, nil
	case rpc.AuthList:
		return rpc.Words(1, 0), nil // The one way to authenticate is "none".
	case rpc.SupportsFeature:
		return encodeBool(true), nil
	case listAllStoragePools, listAllSnapshots, listAllCheckpoints:
		return rpc.Words(0, 0), nil
	case ListAllDomains:
		if d.State == Absent {
			return rpc.Words(0, 0), nil
		}
		return slices.Concat(rpc.Words(1), d.handle(), rpc.Words(1)), nil
	case lookupByName, lookupByUUID:
		isNamed := bytes.Equal(arguments, d.rawUUID()) || bytes.Equal(arguments, encodeString(d.Name))
		if d.State == Absent || !isNamed {
			return nil, errNoDomain
		}
		return d.handle(), nil
	case DefineXML:
		xml := decodeString(arguments)
		if strings.Contains(xml, "&#xA;</name>") || strings.Contains(xml, "\n</name>") {
			return nil, errBadName
		}
		err := c.define(xml)
		return d.handle(), err
	case rpc.Prepare, rpc.PrepareTunnel:
		return c.prepare(procedure, arguments)
	case rpc.Finish:
		return c.finish(arguments)
	}
	rest, isOfDomain := bytes.CutPrefix(arguments, d.handle())
	if d.State == Absent || !isOfDomain {
		return nil, errNoDomain
	}
	return c.answerOfDomain(procedure, rest)
}

// answerOfDomain takes the arguments that follow the domain's handle.
func (c *connection) answerOfDomain(procedure rpc.Procedure, arguments []byte) ([]byte, error) {
	const inactiveXML, unusedMemory = 2, 4
	d := &c.domain
	first, _ := rpc.Word(arguments) // Some calls have no more arguments.
	switch procedure {
	case getState:
		return stateAndReason[d.State], nil
	case getJobStats:
		return append(encodeBool(d.HasJob || d.State == Incoming), rpc.Words(0)...), nil
	case IsPersistent:
		return encodeBool(d.StoredXML != ""), nil
	case getXMLDesc:
		if first&inactiveXML != 0 {
			return encodeString(d.StoredXML), nil
		}
		return encodeString(cmp.Or(d.LiveXML, d.StoredXML)), nil
	case GetBlockInfo:
		return make([]byte, 3*8), nil
	case memoryStats:
		return binary.BigEndian.AppendUint64(rpc.Words(1, unusedMemory), uint64(d.FreeMemory>>10)), nil
	case setMemoryStatsPeriod:
		d.BalloonPeriods = append(slices.Clip(d.BalloonPeriods), int32(first))
	case SetAutostart:
		d.Autostarts = first != 0
	case Resume:
		if d.State != Paused {
			return nil, fmt.Errorf("cannot resume a domain that is %s", d.State)
		}
		d.State = Running
	case Destroy:
		c.endQEMU()
	case Undefine:
		d.StoredXML = ""
		c.dropIfTransient()
	default:
		c.t.Errorf("the fake libvirt has no procedure %d", procedure)
		return nil, errors.ErrUnsupported
	}
	return nil, nil
}

// These are values of virDomainState, each with one of its reasons.
var stateAndReason = map[State][]byte{
	Running: rpc.Words(1, 1), Paused: rpc.Words(3, 1), Incoming: rpc.Words(3, 2), ShutOff: rpc.Words(5, 1),
}

func (c *connection) prepare(procedure rpc.Procedure, arguments []byte) ([]byte, error) {
	m, err := rpc.ParseMigration(procedure, arguments)
	if err != nil {
		return nil, err
	}
	if err := c.startQEMU(m.Get(rpc.DomainXML), Incoming); err != nil {
		return nil, err
	}
	c.prepared = c.qemu
	if procedure == rpc.PrepareTunnel {
		return rpc.Prepared{}.Encode(procedure), nil
	}
	prepared, err := c.qemu.listen(m)
	return prepared.Encode(procedure), err
}

func (c *connection) finish(arguments []byte) ([]byte, error) {
	m, err := rpc.ParseMigration(rpc.Finish, arguments)
	if err != nil {
		return nil, err
	}
	cookie, err := rpc.ParseCookie(m.Cookie)
	switch {
	case err != nil:
		return nil, err
	case c.domain.State != Incoming:
		return nil, errNoDomain
	case m.Cancelled:
		c.endQEMU()
		return nil, errors.New("the migration was cancelled")
	case m.Flags.Has(rpc.Paused):
		c.domain.State = Paused
	default:
		c.domain.State = Running
	}
	if m.Flags.Has(rpc.Persist) {
		c.domain.StoredXML = "<domain>" + cookie.Domains[0].Inner + "</domain>"
	}
	return append(c.domain.handle(), encodeString("")...), nil
}
