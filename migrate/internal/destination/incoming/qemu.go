// Package incoming is the paused QEMU that takes a guest at the destination: our connections to it, and the account
// of its failure.
package incoming

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"handoff/migrate/internal/plan"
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

// ports are where QEMU listens, on loopback.
type ports struct{ memory, mirrors string }

func dialLoopback(ctx context.Context, port string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort("127.0.0.1", port))
}

// A QEMU is one that libvirt starts for an incoming migration.
type QEMU struct {
	// TLS is set before Connect, if QEMU wants it.
	TLS *tls.Config
	// Memory takes the guest's memory, and Exports the writes of each mirror.
	Memory  *qemu.Builder
	Exports map[*plan.Layer]*nbd.Client

	libvirt libvirtConnection
	process qemuproc.Process
	// logSize is the size that its log had once it had started.
	logSize int64
	dial    func(ctx context.Context, port string) (net.Conn, error)
	// fail is given a connection's failure, unless we closed it.
	fail func(error)

	socket net.Conn // nil for a tunnelled migration
	tuning sync.Once

	closed atomic.Bool
	// The sockets close when sockets ends.
	sockets      context.Context
	closeSockets context.CancelFunc
}

// New takes over a connection to libvirt. Memory goes through libvirt's stream, unless Connect is called.
func New(libvirt libvirtConnection, fail func(error)) *QEMU {
	q := &QEMU{
		Memory: qemu.NewBuilder(libvirt), Exports: map[*plan.Layer]*nbd.Client{},
		libvirt: libvirt, dial: dialLoopback, fail: fail,
	}
	q.sockets, q.closeSockets = context.WithCancel(context.Background())
	return q
}

// Prepare has libvirt start QEMU, and returns libvirt's reply.
func (q *QEMU) Prepare(m *rpc.Migration) ([]byte, error) {
	procedure := protocol.PrepareProcedure(m.Flags)
	return q.libvirt.Call(procedure, m.Encode(procedure))
}

// Watch takes the process that Prepare has started. From now on, the loss of libvirt's connection is a failure.
func (q *QEMU) Watch(process qemuproc.Process) {
	q.process = process
	q.logSize = process.LogSize()
	context.AfterFunc(q.libvirt.Context(), func() { q.report(context.Cause(q.libvirt.Context())) })
}

// Connect opens the ports that the reply to Prepare names. What QEMU answers on its return path goes to toSource.
func (q *QEMU) Connect(reply []byte, mirrors []*plan.Layer, toSource func([]byte) error) error {
	prepared, err := rpc.ParsePrepared(rpc.Prepare, reply)
	if err != nil {
		return err
	}
	uri, err := url.Parse(prepared.URI)
	if err != nil {
		return fmt.Errorf("libvirt's address for QEMU: %w", err)
	}
	cookie, err := rpc.ParseCookie(prepared.Cookie)
	if err != nil {
		return err
	}
	return q.connect(ports{memory: uri.Port(), mirrors: strconv.Itoa(cookie.NBD.Port)}, mirrors, toSource)
}

func (q *QEMU) connect(ports ports, mirrors []*plan.Layer, toSource func([]byte) error) (err error) {
	q.socket, err = q.open(ports.memory)
	if err != nil {
		return err
	}
	stream := q.socket
	if q.TLS != nil {
		stream = tls.Client(q.socket, q.TLS)
	}
	// From 10.1 on, QEMU does nothing else until it has seen how a new connection begins.
	// Connecting only once memory flows would leave the port open to any local user till then.
	if _, err := io.WriteString(stream, streamMagic); err != nil {
		return MarkFailure(err)
	}
	q.Memory = qemu.NewBuilder(&begunStream{to: stream, sent: []byte(streamMagic)})
	go func() { q.report(MarkFailure(relayReturnPath(stream, toSource))) }()
	for _, l := range mirrors {
		if err := q.openExport(ports.mirrors, l); err != nil {
			return err
		}
	}
	return nil
}

func (q *QEMU) open(port string) (net.Conn, error) {
	conn, err := q.dial(q.sockets, port)
	if err != nil {
		return nil, fmt.Errorf("connect to QEMU: %w", MarkIfBroken(err))
	}
	context.AfterFunc(q.sockets, func() { conn.Close() })
	return conn, nil
}

func (q *QEMU) openExport(port string, l *plan.Layer) error {
	conn, err := q.open(port)
	if err != nil {
		return err
	}
	export, err := nbd.NewTLSClient(conn, q.TLS, l.Disk.Export)
	if err != nil {
		return MarkIfBroken(err)
	}
	q.Exports[l] = export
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

func (q *QEMU) report(err error) {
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

// WriteOpaque flushes, since whatever QEMU may be waiting for ends in opaque bytes.
func (q *QEMU) WriteOpaque(data []byte) error {
	// By now QEMU has accepted the socket. A short queue lets the source see how far behind
	// QEMU is, so that it does not stop the guest too soon.
	q.tuning.Do(func() { q.process.ShortenQueue(q.socket, qemuproc.Receives) })
	if err := q.Memory.Opaque(data); err != nil {
		return MarkFailure(err)
	}
	return MarkFailure(q.Memory.Flush())
}

// EndMemory ends the stream of memory.
func (q *QEMU) EndMemory() error {
	err := q.Memory.Flush()
	if err == nil && q.socket == nil {
		err = q.libvirt.FinishStream()
	}
	return MarkFailure(err)
}

// Finish returns libvirt's reply to that call.
func (q *QEMU) Finish(m *rpc.Migration) ([]byte, error) {
	return q.libvirt.Call(rpc.Finish, m.Encode(rpc.Finish))
}

// CloseFor frees whatever waits on QEMU or on libvirt, once the transfer has failed.
func (q *QEMU) CloseFor(cause error) {
	if errors.Is(cause, ErrFailed) {
		// Diagnose is about to ask libvirt why QEMU failed.
		time.AfterFunc(diagnoseAfter+diagnoseLimit, q.Close)
		return
	}
	q.Close()
}

// Close makes libvirt end QEMU, unless Finish has succeeded.
func (q *QEMU) Close() {
	q.closed.Store(true)
	q.libvirt.Close()
	q.closeSockets()
}
