package main

import (
	"fmt"
	"os"
	"runtime"
	"time"

	"handoff/internal/app/replay"
	"handoff/internal/lab"
	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

// openReplay reads a snapshot from the machine itself, so that it can no longer be restored.
func (b *bench) openReplay(s snapshot) *replay.Guest {
	b.machine("qemu-img", "rebase", "-u", "-b", lab.Cache("guests/base.img"), "-F", "raw", s.disk)
	base, err := storage.NewCatalog(b.Dir).AddBase(b.ctx, s.workload, storage.BaseSource{
		Disk:   storage.Layer{Path: lab.Cache("guests/base.img"), Format: storage.Raw},
		Memory: func(sink reduce.Sink) error { return qemu.ParseSave(b.baseMemory, sink) },
	})
	b.must(err)
	guest, err := replay.Open(s.disk, s.memory, &base, b.Dir)
	b.must(err)
	return guest
}

// measureReducer replays a workload through the reducer alone.
func measureReducer(b *bench) {
	guest := b.openReplay(b.prepare("recogniser"))
	defer guest.Close()
	defer runtime.SetDefaultGOMAXPROCS()

	fmt.Println("| mode | one core, s | two cores, s | speed-up | MB |\n|---|--:|--:|--:|--:|")
	for _, mode := range []reduce.Mode{{Codec: reduce.LZMA, Level: 2}, {Delta: reduce.Similar, Codec: reduce.LZMA, Level: 2}} {
		var took [2]time.Duration
		var stats reduce.Stats
		var err error
		for i, cpus := range []string{"0", "0,1"} {
			b.machine("taskset", "-a", "-p", "-c", cpus, fmt.Sprint(os.Getpid()))
			began := time.Now()
			stats, err = guest.Run(b.ctx, i+1, reduce.Tuning{Mode: mode, SegmentSize: 1 << 20}, guest.Produce)
			b.must(err)
			took[i] = time.Since(began)
		}
		fmt.Printf("| %s | %.1f | %.1f | %.2f | %.1f |\n", mode, took[0].Seconds(), took[1].Seconds(), took[0].Seconds()/took[1].Seconds(), float64(stats.Sent)/1e6)
	}
}
