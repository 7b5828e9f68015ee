package track

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"handoff/storage/internal/extent"
)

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
				dirty.markDiffering(extent.Extent{Offset: offset, Length: pattern.length})
			}
			began := cpuTime(b)
			for b.Loop() {
				set, err := dirty.collect(func(w *dirtyWord) uint64 { return w.differs.Load() })
				var found int64
				for e := range set.Extents(blockSize) {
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

// cpuTime includes the collector's work, and varies less than the clock on a busy machine.
func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
