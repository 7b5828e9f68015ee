package native

import (
	"context"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/syncx"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/source/tasks"
	"handoff/migrate/rpc"
)

// An abort at the switchover can leave libvirt waiting, so the rescue must know of a migration that we never read.
func TestMemoryConnectionThatHasClosedIsStillNoticed(t *testing.T) {
	log := logrus.New()
	log.Out = io.Discard
	closed, noticed := syncx.NewLatch(), syncx.NewLatch()
	server := NewServer(Options{
		Endpoint:  Endpoint{host: "127.0.0.1", address: netip.MustParseAddr("127.0.0.1")},
		Tasks:     tasks.NewGroup(t.Context(), func(err error) error { return err }),
		Migration: &rpc.Migration{}, Client: &protocol.Client{}, Log: log,
		StreamEnded: syncx.NewLatch(), QEMUFreed: closed,
		OnMemoryConnection: func() {
			<-closed.Done()
			noticed.Set()
		},
		SendMemory: func(io.Reader) error {
			t.Error("a connection with no owner was taken for QEMU's")
			return nil
		},
	})
	prepared, err := server.Listen(rpc.Prepared{})
	if err != nil {
		t.Fatal(err)
	}
	conn, err := net.Dial("tcp", strings.TrimPrefix(prepared.URI, "tcp://"))
	if err != nil {
		t.Fatal(err)
	}
	conn.Close()
	closed.Set()

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := noticed.Wait(ctx); err != nil {
		t.Error("the connection went unnoticed")
	}
	server.Close()
	server.Tasks.Wait()
}
