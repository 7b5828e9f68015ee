package memory

import (
	"context"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"

	"handoff/adapt"
	"handoff/internal/syncx"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/qemu"
	"handoff/reduce"
)

const guestSize = 1 << 30

// newTestSender returns a sender whose destination takes all, and acknowledges a segment when told to.
func newTestSender(t *testing.T) (m *Sender, acknowledge func()) {
	ctx, cancel := context.WithCancel(t.Context())
	segments, peer := net.Pipe()
	repairs, _ := net.Pipe()
	t.Cleanup(func() {
		cancel()
		segments.Close()
		repairs.Close()
	})
	wire := reduce.Wire{Segments: segments, Repairs: repairs}
	encoder := reduce.NewEncoder(ctx, wire, reduce.Common{HistoryBlocks: 1}, nil,
		reduce.NewCores(1), reduce.Tuning{SegmentSize: 1 << 20, Queue: 1 << 20})
	go func() { _ = encoder.Run() }()
	go func() { _, _ = io.Copy(io.Discard, peer) }()
	return NewSender(encoder, qemuproc.Memory{}, guestSize, syncx.NewLatch()), func() {
		if _, err := peer.Write(make([]byte, 4)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestFirstPassEndsOnlyOnceTheDestinationHasLoadedIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, acknowledge := newTestSender(t)
		// With two NUMA nodes, the start of the second block is only half way.
		m.ListBlocks([]int64{guestSize / 2, guestSize / 2})
		for block := range 2 {
			if err := m.Zero(protocol.MemorySpace, qemu.Address(block, 0), guestSize/4); err != nil {
				t.Fatal(err)
			}
		}
		passed := make(chan error, 1)
		go func() { passed <- m.Zero(protocol.MemorySpace, qemu.Address(1, guestSize/4), guestSize/4) }()
		synctest.Wait()
		if len(passed) > 0 {
			t.Fatal("QEMU may go on, with nothing acknowledged")
		}
		acknowledge()
		if err := <-passed; err != nil {
			t.Fatal(err)
		}
	})
}

func TestStreamThatIsNotUnderstoodIsNoted(t *testing.T) {
	const begin, ram = "QEVM\x00\x00\x00\x03", "\x01\x00\x00\x00\x02\x03ram\x00\x00\x00\x00\x00\x00\x00\x04"
	const endOfSection, lastSection = "\x00\x00\x00\x00\x00\x00\x00\x10", "\x03\x00\x00\x00\x02"
	const memory = ram + endOfSection + lastSection + endOfSection
	const unknown = "\x05\x03new\x00\x00\x00\x01"
	for stream, want := range map[string]bool{begin + memory: true, begin + unknown + memory: false} {
		synctest.Test(t, func(t *testing.T) {
			m, _ := newTestSender(t)
			if err := m.Send(strings.NewReader(stream)); err != nil || m.Understood != want {
				t.Errorf("%q: understood is %t: %v", stream, m.Understood, err)
			}
		})
	}
}

func TestEmptySectionsAreNoProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, _ := newTestSender(t)
		for _, c := range []struct{ size, want int64 }{{8, 0}, {4096, 1}} {
			size, want := c.size, c.want
			if err := m.Opaque(protocol.MemorySpace, make([]byte, size)); err != nil || m.taken.Load() != want {
				t.Errorf("after %d bytes, %d pieces are taken: %v", size, m.taken.Load(), err)
			}
		}
	})
}

// A small guest's QEMU writes all of its stream into the socket, and pauses, while its disks are still being sent.
func TestQueueStaysLongUntilTheDisksHaveGone(t *testing.T) {
	m, _ := newTestSender(t)
	m.paused.Set()
	if stage := m.Stage(); stage != adapt.Bulk {
		t.Errorf("before the stream is read, the stage is %d", stage)
	}
	_ = m.Send(strings.NewReader("")) // Only its start matters here.
	if stage := m.Stage(); stage != adapt.Ending {
		t.Errorf("once the stream of a paused guest is read, the stage is %d", stage)
	}
}
