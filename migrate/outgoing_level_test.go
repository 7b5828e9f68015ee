package migrate

import (
	"context"
	"io"
	"net"
	"testing"
	"testing/synctest"

	"handoff/migrate/qemu"
	"handoff/reduce"
)

func TestFirstPassEndsOnlyOnceTheDestinationHasLoadedIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		segments, peer := net.Pipe()
		repairs, _ := net.Pipe()
		defer repairs.Close()
		defer segments.Close()
		defer cancel()
		encoder := reduce.NewEncoder(ctx, reduce.Wire{Segments: segments, Repairs: repairs}, reduce.Common{HistoryBlocks: 1}, nil,
			reduce.NewCores(1), reduce.Tuning{SegmentSize: 1 << 20, Queue: 1 << 20})
		go func() { _ = encoder.Run() }()
		go func() { _, _ = io.Copy(io.Discard, peer) }()

		const size = 1 << 30
		sink, passed := &memorySink{Encoder: encoder, transfer: &outgoing{memorySize: size, guestStopped: newLatch()}}, make(chan error, 1)
		// With two NUMA nodes, the start of the second block is only half way.
		sink.ListBlocks([]int64{size / 2, size / 2})
		for block := range 2 {
			if err := sink.Zero(memorySpace, qemu.Address(block, 0), size/4); err != nil {
				t.Fatal(err)
			}
		}
		go func() { passed <- sink.Zero(memorySpace, qemu.Address(1, size/4), size/4) }()
		if synctest.Wait(); len(passed) > 0 {
			t.Fatal("QEMU may go on, with nothing acknowledged")
		}
		if _, err := peer.Write(make([]byte, 4)); err != nil {
			t.Fatal(err)
		}
		if err := <-passed; err != nil {
			t.Fatal(err)
		}
	})
}
