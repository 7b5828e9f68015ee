package migrate

import (
	"bytes"
	"context"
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

	"golang.org/x/sys/unix"

	"handoff/internal/virt"
	"handoff/migrate/nbd"
	"handoff/migrate/qemu"
	"handoff/migrate/rpc"
)

const (
	// libvirt needs a moment to notice that QEMU has died, and to read why.
	diagnoseAfter = 300 * time.Millisecond
	diagnoseLimit = 3 * time.Second

	// streamMagic begins every stream of QEMU's.
	streamMagic = "QEVM"
)

// errQEMU marks a failure that libvirt may be able to explain better.
var errQEMU = errors.New("QEMU stopped taking the guest's memory")

func blameQEMU(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %v", errQEMU, err) //nolint:errorlint // a libvirt error inside would be reported alone
}

// An incomingQEMU is the paused QEMU that takes the guest, and our connections to it.
type incomingQEMU struct {
	libvirt *rpc.Client
	memory  *qemu.Builder
	socket  net.Conn // nil for a tunnel
	exports map[*incomingLayer]*nbd.Client
	closed  atomic.Bool
	fed     sync.Once
	// open ends when close is called, and the sockets close with it.
	open         context.Context
	closeSockets context.CancelFunc
}

// startQEMU returns libvirt's reply to Prepare.
func (in *incoming) startQEMU() ([]byte, error) {
	client, err := dialLibvirt(in.ctx)
	if err != nil {
		return nil, err
	}
	q := &incomingQEMU{libvirt: client, memory: qemu.NewBuilder(client), exports: map[*incomingLayer]*nbd.Client{}}
	q.open, q.closeSockets = context.WithCancel(context.Background())
	defer in.qemu.Store(q)
	context.AfterFunc(in.ctx, func() { q.closeOnCancel(context.Cause(in.ctx)) })

	limit := in.host.config().LinkTimeout.Duration
	deadline := time.AfterFunc(limit, func() {
		in.cancel(fmt.Errorf("QEMU has not started, or libvirt has not answered, within link_timeout, %s", limit))
	})
	defer deadline.Stop()
	payload, err := q.prepare(in)
	if err != nil && in.ctx.Err() != nil {
		return nil, context.Cause(in.ctx)
	}
	return payload, err
}

func (q *incomingQEMU) prepare(in *incoming) ([]byte, error) {
	in.keepOnLoopback()
	procedure := prepareProcedure(in.migration.Flags)
	payload, err := q.libvirt.Call(procedure, in.migration.Encode(procedure))
	if err != nil || in.migration.Flags.Has(rpc.Offline) {
		return payload, err
	}
	if err := in.arrival.noteQEMU(); err != nil {
		return nil, err
	}
	context.AfterFunc(q.libvirt.Context(), func() { q.report(in, context.Cause(q.libvirt.Context())) })
	if procedure == rpc.PrepareTunnel {
		return payload, nil
	}
	prepared, err := rpc.ParsePrepared(procedure, payload)
	if err != nil {
		return nil, err
	}
	return payload, q.connect(in, prepared)
}

// keepOnLoopback replaces the addresses that were meant for the source to reach, and
// has libvirt export only the disks that we fill.
func (in *incoming) keepOnLoopback() {
	m := in.migration
	for _, name := range []string{rpc.MigrateURI, rpc.ListenAddress, rpc.DisksPort, rpc.DisksURI, rpc.MigrateDisks, rpc.TargetZero} {
		m.Set(name)
	}
	if !m.Flags.Has(rpc.Tunnelled) {
		m.Set(rpc.MigrateURI, "tcp://127.0.0.1")
		m.Set(rpc.ListenAddress, "127.0.0.1")
	}
	var targets []string
	for _, layer := range in.layers {
		if layer.Way == wayMirror {
			targets = append(targets, layer.disk.Target)
		}
	}
	if m.Set(rpc.MigrateDisks, targets...); len(targets) == 0 {
		m.Flags &^= rpc.CopyStorage | rpc.SyncWrites
	}
}

func (q *incomingQEMU) dial(port string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(q.open, "tcp", net.JoinHostPort("127.0.0.1", port))
	if err != nil {
		return nil, fmt.Errorf("connect to QEMU: %w", err)
	}
	context.AfterFunc(q.open, func() { conn.Close() })
	return conn, nil
}

func (q *incomingQEMU) connect(in *incoming, prepared rpc.Prepared) error {
	uri, err := url.Parse(prepared.URI)
	if err != nil {
		return fmt.Errorf("libvirt's address for QEMU: %w", err)
	}
	if q.socket, err = q.dial(uri.Port()); err != nil {
		return err
	}
	// From 10.1 on, QEMU does nothing else until it has seen how a new connection begins.
	// Connecting only once memory flows would leave the port open to any local user till then.
	if _, err := io.WriteString(q.socket, streamMagic); err != nil {
		return blameQEMU(err)
	}
	q.memory = qemu.NewBuilder(&begunStream{to: q.socket, sent: []byte(streamMagic)})
	go func() { q.report(in, blameQEMU(q.relayReturnPath(in))) }()
	cookie, err := rpc.ParseCookie(prepared.Cookie)
	if err != nil {
		return err
	}
	for _, layer := range in.layers {
		if layer.Way != wayMirror {
			continue
		}
		conn, err := q.dial(strconv.Itoa(cookie.NBD.Port))
		if err == nil {
			q.exports[layer], err = nbd.NewClient(conn, layer.disk.Export)
		}
		if err != nil {
			return err
		}
		if has, wants := q.exports[layer].Size(), sectorsOf(layer.offer.Size); has != wants {
			return fmt.Errorf("disk %s (%s) has %d bytes, and the guest's has %d", layer.disk.Target, layer.Path, has, wants)
		}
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

func (q *incomingQEMU) report(in *incoming, err error) {
	if err != nil && !q.closed.Load() {
		in.cancel(err)
	}
}

// shortenQueue lets the source see how far behind QEMU is, so that it does not stop the
// guest too soon. A gigabyte of zero pages would fit the kernel's usual buffers.
func (q *incomingQEMU) shortenQueue(domain string) {
	socket, ok := q.socket.(*net.TCPConn)
	if !ok {
		return
	}
	_ = socket.SetWriteBuffer(streamBuffer) // or the downtime is longer
	if qemu, err := findQEMU(domain); err == nil {
		_, inode := otherEnd(socket)
		qemu.limitBuffer(inode, unix.SO_RCVBUF, streamBuffer)
	}
}

// relayReturnPath passes QEMU's answers to the source, until the one that says that
// it has loaded the guest.
func (q *incomingQEMU) relayReturnPath(in *incoming) error {
	const headerSize, shut = 4, 1
	for {
		message := make([]byte, headerSize)
		if _, err := io.ReadFull(q.socket, message); err != nil {
			return err
		}
		message = append(message, make([]byte, binary.BigEndian.Uint16(message[2:]))...)
		if _, err := io.ReadFull(q.socket, message[headerSize:]); err != nil {
			return err
		}
		last := binary.BigEndian.Uint16(message) == shut
		if last && string(message[headerSize:]) != "\x00\x00\x00\x00" {
			return errors.New("it could not load the guest")
		}
		if in.send(reply{ReturnPath: message}) != nil || last {
			return nil //nolint:nilerr // the link's failure is not QEMU's, and is reported elsewhere
		}
	}
}

func (q *incomingQEMU) endMemory() error {
	err := q.memory.Flush()
	if err == nil && q.socket == nil {
		err = q.libvirt.FinishStream()
	}
	return blameQEMU(err)
}

// diagnose cancels the migration, to which libvirt answers with QEMU's last words.
func (q *incomingQEMU) diagnose(prepare *rpc.Migration, domain string, cause error) error {
	time.Sleep(diagnoseAfter)
	defer time.AfterFunc(diagnoseLimit, q.close).Stop()
	cancel := rpc.Migration{Flags: prepare.Flags, Cancelled: true}
	cancel.Set(rpc.DomainName, domain)
	_, err := q.libvirt.Call(rpc.Finish, cancel.Encode(rpc.Finish))
	if _, libvirts := errors.AsType[*rpc.Error](err); libvirts && !rpc.IsCancelled(err) {
		return err
	}
	return cause
}

// close makes libvirt end QEMU, unless Finish has succeeded.
func (q *incomingQEMU) close() {
	q.closed.Store(true)
	q.libvirt.Close()
	q.closeSockets()
}

func (in *incoming) restartQEMU() error {
	in.qemu.Load().close()
	err := withDomain(in.ctx, in.definition.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
		for state != virt.Off && err == nil {
			time.Sleep(20 * time.Millisecond)
			state, err = domain.State()
		}
		return err
	})
	if err != nil {
		return err
	}
	_, err = in.startQEMU()
	return err
}
