package main

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"handoff/internal/syncx"
)

// Near its limit the collector works harder, which keeps the daemon within its stated bound.
// But a limit below what is in use would have it work without a pause.
const (
	leastHeapLimit = 300 << 20
	leastGarbage   = 100 << 20
)

func heapLimitFor(live int64) int64 { return max(leastHeapLimit, live+live/8+leastGarbage) }

// limitHeap has the limit follow what is in use, until ctx ends.
func limitHeap(ctx context.Context) {
	debug.SetMemoryLimit(leastHeapLimit)
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	_ = syncx.Every(ctx, 250*time.Millisecond, nil, func() error { // No sample fails.
		metrics.Read(live)
		debug.SetMemoryLimit(heapLimitFor(int64(live[0].Value.Uint64())))
		return nil
	})
}
