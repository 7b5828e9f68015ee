package destination

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"

	"handoff/internal/syncx"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/nbd"
	"handoff/migrate/rpc"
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

var testPorts = qemuPorts{memory: "49152", mirrors: "49153"}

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

func connectTo(fake *peekingQEMU) (q *incomingQEMU, result <-chan error) {
	mirror := &layer{Layer: &plan.Layer{
		Offer: protocol.LayerOffer{Info: storage.Info{Size: diskSize}}, Disk: &protocol.DiskOffer{Target: "vda", Export: "drive-vda"},
	}}
	q = newIncomingQEMU(idleLibvirt{}, fake.dial, func(error) {})
	done := make(chan error, 1)
	go func() { done <- q.connect(testPorts, []*layer{mirror}, func([]byte) error { return nil }) }()
	synctest.Wait()
	return q, done
}

func TestQEMUThatWaitsForTheFirstBytesOfMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fake := &peekingQEMU{peeked: syncx.NewLatch()}
		q, result := connectTo(fake)
		defer q.close()
		if len(result) == 0 {
			t.Fatal("QEMU waits for memory, and we wait for its disk")
		}
		if err := <-result; err != nil {
			t.Fatal(err)
		}
		for _, piece := range []string{"QE", "VM\x00\x00", "\x00\x03"} {
			if err := q.writeOpaque([]byte(piece)); err != nil {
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
		q.closeFor(errors.New("aborted"))
		if err := <-result; err == nil {
			t.Error("it succeeded")
		}
	})
}

func FuzzPlan(f *testing.F) {
	var m rpc.Migration
	m.Set(rpc.DomainXML, "<domain><name>g</name><uuid>00112233445566778899aabbccddeeff</uuid></domain>")
	request := &protocol.PlanRequest{ID: journal.NewID(), Arguments: m.Encode(rpc.Prepare)}
	if _, err := readPlan(request, &plan.Renamer{}); err != nil {
		f.Fatal(err)
	}
	var seed bytes.Buffer
	if err := protocol.Write(&seed, protocol.Request{Plan: request}); err != nil {
		f.Fatal(err)
	}
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, message []byte) {
		request, err := protocol.Read[protocol.Request](bytes.NewReader(message))
		if err != nil || request.Plan == nil {
			return
		}
		g, err := readPlan(request.Plan, &plan.Renamer{})
		if err == nil && strings.Trim(g.handoffID+g.UUID, "0123456789abcdef-") != "" {
			t.Errorf("%q and %q would become file names", g.handoffID, g.UUID)
		}
	})
}
