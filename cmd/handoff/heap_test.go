package main

import (
	"context"
	"runtime"
	"runtime/debug"
	"testing"
	"testing/synctest"
	"time"
)

func TestHeapLimitFollowsWhatIsInUse(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(-1))
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go limitHeap(ctx)
		limit := func() int64 {
			runtime.GC()
			time.Sleep(time.Second)
			return debug.SetMemoryLimit(-1)
		}
		inUse := make([]byte, 1<<30)
		if got := limit(); got < 1<<30+leastGarbage || got > 1300<<20 {
			t.Errorf("with 1 GiB in use, the limit is %d MiB", got>>20)
		}
		runtime.KeepAlive(inUse)
		if got := limit(); got != leastHeapLimit {
			t.Errorf("afterwards it is %d MiB", got>>20)
		}
	})
}
