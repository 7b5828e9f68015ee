package destination

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/nbd"
	"handoff/migrate/qemu"
	"handoff/migrate/rpc"
)

// streamMagic begins every stream of QEMU's.
const streamMagic = "QEVM"

// A libvirtConnection is the one that has prepared a migration. It is an *rpc.Client.
type libvirtConnection interface {
	io.Writer
	Call(rpc.Procedure, []byte) ([]byte, error)
	FinishStream() error
	Context() context.Context
	Close()
}

// qemuPorts are where QEMU listens, on loopback.
type qemuPorts struct{ memory, mirrors string }

type portDialer func(ctx context.Context, port string) (net.Conn, error)

func dialLoopback(ctx context.Context, port string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort("127.0.0.1", port))
}

// An incomingQEMU is the paused QEMU that takes the guest, and our connections to it.
type incomingQEMU struct {
	libvirt libvirtConnection
	process qemuproc.Process
	// logSize is its log's, once it had started.
	logSize int64
	dial    portDialer
	// tls is nil unless QEMU wants it.
	tls *tls.Config
	// fail is given a connection's failure, unless we closed it.
	fail func(error)

	memory  *qemu.Builder
	socket  net.Conn // nil for a tunnel
	exports map[*layer]*nbd.Client
	tuning  sync.Once

	closed atomic.Bool
	// The sockets close when sockets ends.
	sockets      context.Context
	closeSockets context.CancelFunc
}

// newIncomingQEMU sends memory through libvirt's tunnel, until connect is called.
func newIncomingQEMU(libvirt libvirtConnection, dial portDialer, fail func(error)) *incomingQEMU {
	q := &incomingQEMU{libvirt: libvirt, dial: dial, fail: fail, memory: qemu.NewBuilder(libvirt), exports: map[*layer]*nbd.Client{}}
	q.sockets, q.closeSockets = context.WithCancel(context.Background())
	return q
}

// connect opens QEMU's ports. What QEMU answers on its return path goes to toSource.
func (q *incomingQEMU) connect(ports qemuPorts, mirrors []*layer, toSource func([]byte) error) (err error) {
	q.socket, err = q.open(ports.memory)
	if err != nil {
		return err
	}
	stream := q.socket
	if q.tls != nil {
		stream = tls.Client(q.socket, q.tls)
	}
	// From 10.1 on, QEMU does nothing else until it has seen how a new connection begins.
	// Connecting only once memory flows would leave the port open to any local user till then.
	if _, err := io.WriteString(stream, streamMagic); err != nil {
		return blameQEMU(err)
	}
	q.memory = qemu.NewBuilder(&begunStream{to: stream, sent: []byte(streamMagic)})
	go func() { q.report(blameQEMU(relayReturnPath(stream, toSource))) }()
	for _, l := range mirrors {
		if err := q.openExport(ports.mirrors, l); err != nil {
			return err
		}
	}
	return nil
}

func (q *incomingQEMU) open(port string) (net.Conn, error) {
	conn, err := q.dial(q.sockets, port)
	if err != nil {
		return nil, fmt.Errorf("connect to QEMU: %w", blameIfBroken(err))
	}
	context.AfterFunc(q.sockets, func() { conn.Close() })
	return conn, nil
}

func (q *incomingQEMU) openExport(port string, l *layer) error {
	conn, err := q.open(port)
	if err != nil {
		return err
	}
	export, err := nbd.NewTLSClient(conn, q.tls, l.Disk.Export)
	if err != nil {
		return blameIfBroken(err)
	}
	q.exports[l] = export
	if has, wants := export.Size(), protocol.WholeSectors(l.Offer.Size); has != wants {
		return fmt.Errorf("disk %s (%s) has %d bytes, and the guest's has %d", l.Disk.Target, l.Name(), has, wants)
	}
	return nil
}

// A begunStream leaves out the first bytes of a stream, which have been sent ahead.
type begunStream struct {
	to   io.Writer
	sent []byte
}

func (s *begunStream) Write(data []byte) (int, error) {
	skip := min(len(s.sent), len(data))
	if !bytes.Equal(data[:skip], s.sent[:skip]) {
		return 0, errors.New("the guest's memory does not begin like a stream of QEMU's")
	}
	s.sent = s.sent[skip:]
	n, err := s.to.Write(data[skip:])
	return skip + n, err
}

func (q *incomingQEMU) report(err error) {
	if err != nil && !q.closed.Load() {
		q.fail(err)
	}
}

// relayReturnPath passes on QEMU's answers, until the one that says that it has loaded the guest.
func relayReturnPath(from io.Reader, toSource func([]byte) error) error {
	const headerSize, shut = 4, 1
	for {
		message := make([]byte, headerSize)
		if _, err := io.ReadFull(from, message); err != nil {
			return err
		}
		kind, length := binary.BigEndian.Uint16(message), binary.BigEndian.Uint16(message[2:])
		message = append(message, make([]byte, length)...)
		if _, err := io.ReadFull(from, message[headerSize:]); err != nil {
			return err
		}
		if kind == shut && string(message) != qemu.Loaded {
			return errors.New("it could not load the guest")
		}
		if toSource(message) != nil || kind == shut {
			return nil //nolint:nilerr // The link's failure is not QEMU's, and is reported elsewhere.
		}
	}
}

// writeOpaque flushes, since whatever QEMU may be waiting for ends in opaque bytes.
func (q *incomingQEMU) writeOpaque(data []byte) error {
	// By now QEMU has accepted the socket. A short queue lets the source see how far behind
	// QEMU is, so that it does not stop the guest too soon.
	q.tuning.Do(func() { q.process.ShortenQueue(q.socket, qemuproc.Receives) })
	if err := q.memory.Opaque(data); err != nil {
		return blameQEMU(err)
	}
	return blameQEMU(q.memory.Flush())
}

func (q *incomingQEMU) endMemory() error {
	err := q.memory.Flush()
	if err == nil && q.socket == nil {
		err = q.libvirt.FinishStream()
	}
	return blameQEMU(err)
}

func (q *incomingQEMU) finish(m *rpc.Migration) ([]byte, error) {
	return q.libvirt.Call(rpc.Finish, m.Encode(rpc.Finish))
}

// closeFor frees whatever waits on QEMU or on libvirt, once the transfer has failed.
func (q *incomingQEMU) closeFor(cause error) {
	if errors.Is(cause, errQEMU) {
		// libvirt is about to be asked for QEMU's last words.
		time.AfterFunc(diagnoseAfter+diagnoseLimit, q.close)
		return
	}
	q.close()
}

// close makes libvirt end QEMU, unless Finish has succeeded.
func (q *incomingQEMU) close() {
	q.closed.Store(true)
	q.libvirt.Close()
	q.closeSockets()
}
