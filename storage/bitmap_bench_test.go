package storage

import (
	"math/rand/v2"
	"os"
	"path/filepath"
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

// cpuTime includes the collector's work, and varies less than the clock on a busy machine.
func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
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
			var written bitmap
			before := liveHeap()
			began := cpuTime(b)
			for b.Loop() {
				written = bitmap{}
				random := rand.New(rand.NewPCG(1, 0))
				var added int64
				for i := range int64(writes) {
					e := pattern.write(i, random)
					if !written.hasAny(e.touched(sectorSize)) {
						added += e.Length
					}
					written.add(e.touched(sectorSize))
				}
				for e := range written.extents(sectorSize) {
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

// BenchmarkCollect reads the dirty map of a 1 TiB disk, as a handoff does in its downtime.
func BenchmarkCollect(b *testing.B) {
	const size = 1 << 40
	for _, pattern := range []struct {
		name           string
		stride, length int64
	}{{"sparse", 1 << 30, blockSize}, {"a-block-each-MiB", 1 << 20, blockSize}, {"full", size, size}} {
		b.Run(pattern.name, func(b *testing.B) {
			file, err := os.Create(filepath.Join(b.TempDir(), dirtyFile))
			if err != nil {
				b.Fatal(err)
			}
			dirty, err := mapDirty(file)
			if err != nil {
				b.Fatal(err)
			}
			defer dirty.close()
			if err := dirty.reserve(size); err != nil {
				b.Fatal(err)
			}
			for offset := int64(0); offset < size; offset += pattern.stride {
				dirty.markDiffering(Extent{offset, pattern.length})
			}
			began := cpuTime(b)
			for b.Loop() {
				set, err := dirty.collect(func(w *dirtyWord) uint64 { return w.differs.Load() })
				var found int64
				for e := range set.extents(blockSize) {
					found += e.Length
				}
				if err != nil || found != size/pattern.stride*pattern.length {
					b.Fatalf("found %d bytes: %v", found, err)
				}
			}
			b.ReportMetric((cpuTime(b)-began).Seconds()*1e3/float64(b.N), "cpu-ms/op")
		})
	}
}
