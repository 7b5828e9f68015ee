// Package native takes QEMU's own connections, for a migration that is not tunnelled. It stands in for the ports
// on which the destination's QEMU would take memory and disk mirrors.
package native

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/syncx"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/internal/source/tasks"
	"handoff/migrate/nbd"
	"handoff/migrate/rpc"
)

// Options are what a Server works with.
type Options struct {
	Endpoint  Endpoint
	Migration *rpc.Migration
	QEMU      qemuproc.Process
	Client    *protocol.Client
	Tasks     *tasks.Group
	Log       logrus.FieldLogger

	// OpenExport is for the disk mirrors.
	OpenExport func(name string) nbd.Export
	// OnMemoryConnection is called before we know whose connection it is, since one that has closed is nobody's.
	OnMemoryConnection func()
	// SendMemory is given a plain pre-copy stream, and StreamEnded is set once it has seen the end of that.
	SendMemory  func(io.Reader) error
	StreamEnded *syncx.Latch
	// NoteSwitch is called when the stream switches to post-copy, and sets Switched.
	NoteSwitch func()
	Switched   *syncx.Latch
	// QEMUFreed is set once a transfer that has ended may close QEMU's connections.
	QEMUFreed *syncx.Latch
}

// A Server has the ports of one migration. They are TCP on this host, which AppArmor and SELinux let QEMU reach
// as they are.
type Server struct {
	Options
	listeners []net.Listener
	accepting sync.WaitGroup

	// channels has room for all the connections that QEMU will open with --parallel. It is never closed.
	channels chan io.Reader
	hasMain  atomic.Bool
	// returnPath may be used once the plain stream has ended.
	returnPath io.Writer
}

// NewServer returns a server that does not listen yet.
func NewServer(options Options) *Server {
	return &Server{Options: options, channels: make(chan io.Reader, protocol.Channels(options.Migration))}
}

// preemption is a second connection for the pages that a guest waits for in post-copy. libvirt
// has QEMU open it if the destination lists it, and here no guest ever waits for a page.
var preemption = regexp.MustCompile(`<cap name=.postcopy-preempt.[^>]*/>`)

// Listen returns the reply to Prepare with our ports in it. Close must follow, even if it fails.
func (s *Server) Listen(prepared rpc.Prepared) (rpc.Prepared, error) {
	memoryPort, err := s.serve(s.OnMemoryConnection, s.takeMemory)
	if err != nil {
		return prepared, err
	}
	prepared.URI = "tcp://" + net.JoinHostPort(s.Endpoint.host, strconv.Itoa(memoryPort))
	prepared.Cookie = preemption.ReplaceAll(prepared.Cookie, nil)
	if !s.Migration.Flags.Has(rpc.CopyStorage) {
		return prepared, nil
	}
	mirrorPort, err := s.serve(func() {}, func(conn net.Conn) error {
		if err := nbd.ServeTLS(conn, s.Endpoint.tls, s.OpenExport); err != nil {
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
func (s *Server) secure(conn net.Conn) (net.Conn, error) {
	if s.Endpoint.tls == nil {
		return conn, nil
	}
	secured := tls.Server(conn, s.Endpoint.tls)
	if err := secured.Handshake(); err != nil {
		return nil, fmt.Errorf("shake hands with QEMU for --tls: %w", err)
	}
	return secured, nil
}

// serve goes on accepting after a failure, until Close. libvirt would report a refused
// connection in place of the cause, but a broken one makes it ask Finish.
func (s *Server) serve(onAccept func(), handle func(net.Conn) error) (port int, err error) {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(s.Endpoint.address, 0)))
	if err != nil {
		return 0, err
	}
	s.listeners = append(s.listeners, listener)
	s.accepting.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				s.Tasks.Fail(err)
				return
			}
			onAccept()
			// Any user can reach the port.
			if !s.QEMU.IsOursOrRoots(conn) {
				s.Log.Warn("refused a local connection that was neither libvirt's nor the guest's QEMU's")
				conn.Close()
				continue
			}
			s.Tasks.Start(func() error { return s.serveConnection(conn, handle) })
		}
	})
	return int(netip.MustParseAddrPort(listener.Addr().String()).Port()), nil
}

func (s *Server) serveConnection(conn net.Conn, handle func(net.Conn) error) error {
	defer conn.Close()
	if s.Tasks.Context().Err() != nil {
		// The transfer has failed. The connection still gets a moment for its handshake, for the reason at serve.
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		return handle(conn)
	}
	stop := context.AfterFunc(s.Tasks.Context(), func() {
		<-s.QEMUFreed.Done()
		conn.Close()
	})
	defer stop()
	return handle(conn)
}

// Close stops accepting. The connections end with the tasks.
func (s *Server) Close() {
	for _, listener := range s.listeners {
		listener.Close()
	}
	s.accepting.Wait()
}
