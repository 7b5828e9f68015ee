package incoming

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"

	"handoff/internal/syncx"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/nbd"
	"handoff/storage"
)

const diskSize = 1 << 20

type blankDisk struct{}

func (blankDisk) Size() int64               { return diskSize }
func (blankDisk) Write(int64, []byte) error { return nil }
func (blankDisk) Zero(int64, int64) error   { return nil }

// idleLibvirt is never called on the native path, until Finish.
type idleLibvirt struct{ libvirtConnection }

func (idleLibvirt) Close() {}

// A peekingQEMU is like QEMU from 10.1 on: its one main loop waits for the first bytes of
// the memory connection, and serves NBD only after them.
type peekingQEMU struct {
	isFrozen bool
	peeked   *syncx.Latch
	memory   bytes.Buffer
}

var testPorts = ports{memory: "49152", mirrors: "49153"}

func (q *peekingQEMU) dial(ctx context.Context, port string) (net.Conn, error) {
	ours, theirs := net.Pipe()
	go func() {
		if port == testPorts.memory {
			if _, err := io.CopyN(&q.memory, theirs, 4); err == nil && !q.isFrozen {
				q.peeked.Set()
			}
			_, _ = io.Copy(&q.memory, theirs)
		} else if q.peeked.Wait(ctx) == nil {
			_ = nbd.Serve(theirs, func(string) nbd.Export { return blankDisk{} })
		}
	}()
	return ours, nil
}

func connectTo(fake *peekingQEMU) (q *QEMU, result <-chan error) {
	mirror := &plan.Layer{
		Offer: protocol.LayerOffer{Info: storage.Info{Size: diskSize}},
		Disk:  &protocol.DiskOffer{Target: "vda", Export: "drive-vda"},
	}
	q = New(idleLibvirt{}, func(error) {})
	q.dial = fake.dial
	done := make(chan error, 1)
	go func() { done <- q.connect(testPorts, []*plan.Layer{mirror}, func([]byte) error { return nil }) }()
	synctest.Wait()
	return q, done
}

func TestQEMUThatWaitsForTheFirstBytesOfMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fake := &peekingQEMU{peeked: syncx.NewLatch()}
		q, result := connectTo(fake)
		defer q.Close()
		if len(result) == 0 {
			t.Fatal("QEMU waits for memory, and we wait for its disk")
		}
		if err := <-result; err != nil {
			t.Fatal(err)
		}
		for _, piece := range []string{"QE", "VM\x00\x00", "\x00\x03"} {
			if err := q.WriteOpaque([]byte(piece)); err != nil {
				t.Fatal(err)
			}
		}
		synctest.Wait()
		if got := fake.memory.String(); got != "QEVM\x00\x00\x00\x03" {
			t.Errorf("QEMU got %q", got)
		}
	})
}

func TestAbortReachesAHandshakeWithAFrozenQEMU(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, result := connectTo(&peekingQEMU{isFrozen: true, peeked: syncx.NewLatch()})
		if len(result) > 0 {
			t.Fatal("it did not wait")
		}
		q.CloseFor(errors.New("aborted"))
		if err := <-result; err == nil {
			t.Error("it succeeded")
		}
	})
}
