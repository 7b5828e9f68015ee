package extent

import (
	"math/rand/v2"
	"runtime"
	"syscall"
	"testing"
	"time"
)

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkBitmap makes the calls of Thin.Write for many writes, and reads the set back.
func BenchmarkBitmap(b *testing.B) {
	const writes = 1 << 18
	scatter := func(diskSize int64) func(int64, *rand.Rand) Extent {
		return func(_ int64, random *rand.Rand) Extent {
			return Extent{random.Int64N(diskSize/blockSize) * blockSize, blockSize}
		}
	}
	for _, pattern := range []struct {
		name  string
		write func(i int64, random *rand.Rand) Extent
	}{
		{"1GiB-by-block", func(i int64, _ *rand.Rand) Extent { return Extent{i * blockSize, blockSize} }},
		{"256GiB-by-MiB", func(i int64, _ *rand.Rand) Extent { return Extent{i << 20, 1 << 20} }},
		{"every-other-block", func(i int64, _ *rand.Rand) Extent { return Extent{2 * i * blockSize, blockSize} }},
		{"scattered-in-2GiB", scatter(2 << 30)},
		{"scattered-in-1TiB", scatter(1 << 40)},
		{"scattered-in-16TiB", scatter(MaxDiskSize)},
	} {
		b.Run(pattern.name, func(b *testing.B) {
			var written Set
			before := liveHeap()
			began := cpuTime(b)
			for b.Loop() {
				written = Set{}
				random := rand.New(rand.NewPCG(1, 0))
				var added int64
				for i := range int64(writes) {
					e := pattern.write(i, random)
					if !written.HasAny(Sectors(e)) {
						added += e.Length
					}
					written.Add(Sectors(e))
				}
				for e := range written.Extents(SectorSize) {
					added -= e.Length
				}
				if added != 0 {
					b.Fatalf("the set is off by %d bytes", added)
				}
			}
			b.ReportMetric(float64(cpuTime(b)-began)/float64(b.N)/writes, "cpu-ns/write")
			b.ReportMetric((liveHeap()-before)/(1<<20), "MiB-held")
			runtime.KeepAlive(written)
		})
	}
}

// cpuTime includes the collector's work, and varies less than the clock on a busy machine.
func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
