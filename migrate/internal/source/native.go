package source

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/syncx"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/nbd"
	"handoff/migrate/qemu"
	"handoff/migrate/rpc"
)

// nativePorts stand in for the destination QEMU's ports for memory and for disk mirrors.
// They are TCP on loopback, which AppArmor and SELinux let QEMU reach as they are.
type nativePorts struct {
	tasks     *tasks
	qemuFreed *syncx.Latch
	qemu      qemuproc.Process
	client    *protocol.Client
	log       logrus.FieldLogger

	listeners []net.Listener
	accepting sync.WaitGroup
}

// listen returns the reply to Prepare with our ports in it.
func (n *nativePorts) listen(
	prepared rpc.Prepared, flags rpc.Flags, streamEnded *syncx.Latch,
	sendMemory func(io.Reader) error, openExport func(string) nbd.Export,
) (rpc.Prepared, error) {
	var connected atomic.Bool
	memoryPort, err := n.serve(func(conn net.Conn) error {
		if connected.Swap(true) {
			return errors.New("QEMU opened a second connection for memory")
		}
		n.tasks.start(func() error { return n.relayReturnPath(conn, streamEnded) })
		// It is libvirt that connects. QEMU has the socket once something comes.
		stream := bufio.NewReader(conn)
		if _, err := stream.Peek(1); err == nil {
			n.qemu.ShortenQueue(conn, qemuproc.Sends)
		}
		return sendMemory(stream)
	})
	if err != nil {
		return prepared, err
	}
	prepared.URI = fmt.Sprintf("tcp://127.0.0.1:%d", memoryPort)
	if !flags.Has(rpc.CopyStorage) {
		return prepared, nil
	}
	mirrorPort, err := n.serve(func(conn net.Conn) error {
		if err := nbd.Serve(conn, openExport); err != nil {
			return fmt.Errorf("take QEMU's disk mirror: %w", err)
		}
		return nil
	})
	if err != nil {
		return prepared, err
	}
	prepared.Cookie, err = rpc.WithNBDPort(prepared.Cookie, mirrorPort)
	return prepared, err
}

// serve goes on accepting after a failure, until close. libvirt would report a refused
// connection in place of the cause, but a broken one makes it ask Finish.
func (n *nativePorts) serve(handle func(net.Conn) error) (port int, err error) {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return 0, err
	}
	n.listeners = append(n.listeners, listener)
	n.accepting.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				n.tasks.fail(err)
				return
			}
			// Any user can reach loopback.
			if !n.qemu.IsOursOrRoots(conn) {
				n.log.Warn("refused a local connection that was neither libvirt's nor the guest's QEMU's")
				conn.Close()
				continue
			}
			n.tasks.start(func() error { return n.serveConnection(conn, handle) })
		}
	})
	return int(netip.MustParseAddrPort(listener.Addr().String()).Port()), nil
}

func (n *nativePorts) serveConnection(conn net.Conn, handle func(net.Conn) error) error {
	defer conn.Close()
	if n.tasks.ctx.Err() != nil {
		// A latecomer gets a moment for its handshake, so that it breaks only afterwards.
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		return handle(conn)
	}
	stop := context.AfterFunc(n.tasks.ctx, func() {
		<-n.qemuFreed.Done()
		conn.Close()
	})
	defer stop()
	return handle(conn)
}

func (n *nativePorts) close() {
	for _, listener := range n.listeners {
		listener.Close()
	}
	n.accepting.Wait()
}

// relayReturnPath spares the switchover a round trip, by telling QEMU at once that its stream
// has been loaded. Finish is what checks that. While the link is down QEMU is left to wait,
// since until it is told, the migration can still be aborted.
func (n *nativePorts) relayReturnPath(to io.Writer, streamEnded *syncx.Latch) error {
	const lately = 300 * time.Millisecond
	ended := streamEnded.Done()
	for {
		var message []byte
		select {
		case message = <-n.client.ReturnPath:
		case <-ended:
			ended = nil
			if n.client.Session.Silence() < lately {
				message = []byte(qemu.Loaded)
			}
		case <-n.tasks.ctx.Done():
			return nil
		}
		_, _ = to.Write(message) // If QEMU has gone, libvirt says why.
		if string(message) == qemu.Loaded {
			return nil
		}
	}
}
