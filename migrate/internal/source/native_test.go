package source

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
	"handoff/migrate/rpc"
)

// An abort at the switchover can leave libvirt waiting, so the rescue must know of a migration that we never read.
func TestMemoryConnectionThatHasClosedIsStillNoticed(t *testing.T) {
	log := logrus.New()
	log.Out = io.Discard
	closed, noticed := syncx.NewLatch(), syncx.NewLatch()
	ports := &nativePorts{
		endpoint: endpoint{host: "127.0.0.1", address: netip.MustParseAddr("127.0.0.1")},
		tasks:    newTasks(t.Context(), func(err error) error { return err }),
		log:      log,
		onMemoryConnection: func() {
			<-closed.Done()
			noticed.Set()
		},
	}
	takeMemory := func(net.Conn) error {
		t.Error("a connection with no owner was taken for QEMU's")
		return nil
	}
	prepared, err := ports.listen(rpc.Prepared{}, 0, takeMemory, nil)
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
	ports.close()
	ports.tasks.running.Wait()
}
