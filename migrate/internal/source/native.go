package source

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/syncx"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/nbd"
	"handoff/migrate/rpc"
)

// nativePorts stand in for the destination QEMU's ports for memory and for disk mirrors.
// They are TCP on this host, which AppArmor and SELinux let QEMU reach as they are.
type nativePorts struct {
	endpoint
	tasks     *tasks
	qemuFreed *syncx.Latch
	qemu      qemuproc.Process
	log       logrus.FieldLogger
	// onMemoryConnection is called before we know whose connection it is, since one that has closed is nobody's.
	onMemoryConnection func()

	listeners []net.Listener
	accepting sync.WaitGroup
}

// preemption is a second connection for the pages that a guest waits for in post-copy. libvirt
// has QEMU open it if the destination lists it, and here no guest ever waits for a page.
var preemption = regexp.MustCompile(`<cap name=.postcopy-preempt.[^>]*/>`)

// listen returns the reply to Prepare with our ports in it.
func (n *nativePorts) listen(
	prepared rpc.Prepared, flags rpc.Flags, takeMemory func(net.Conn) error, openExport func(string) nbd.Export,
) (rpc.Prepared, error) {
	memoryPort, err := n.serve(n.onMemoryConnection, takeMemory)
	if err != nil {
		return prepared, err
	}
	prepared.URI = "tcp://" + net.JoinHostPort(n.host, strconv.Itoa(memoryPort))
	prepared.Cookie = preemption.ReplaceAll(prepared.Cookie, nil)
	if !flags.Has(rpc.CopyStorage) {
		return prepared, nil
	}
	mirrorPort, err := n.serve(func() {}, func(conn net.Conn) error {
		if err := nbd.ServeTLS(conn, n.tls, openExport); err != nil {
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

// secure returns the plain side of a connection for memory.
func (n *nativePorts) secure(conn net.Conn) (net.Conn, error) {
	if n.tls == nil {
		return conn, nil
	}
	secured := tls.Server(conn, n.tls)
	if err := secured.Handshake(); err != nil {
		return nil, fmt.Errorf("shake hands with QEMU for --tls: %w", err)
	}
	return secured, nil
}

// serve goes on accepting after a failure, until close. libvirt would report a refused
// connection in place of the cause, but a broken one makes it ask Finish.
func (n *nativePorts) serve(onAccept func(), handle func(net.Conn) error) (port int, err error) {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(n.address, 0)))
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
			onAccept()
			// Any user can reach the port.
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
