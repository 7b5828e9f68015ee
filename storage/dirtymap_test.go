package storage

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
)

func newDirtyMap(t testing.TB, size int64) *dirtyMap {
	m, err := createDirtyMap(t.TempDir())
	must(t, err)
	t.Cleanup(m.close)
	must(t, m.reserve(size))
	return m
}

func TestEachWriteIsTakenOnce(t *testing.T) {
	const size, region = 1 << 37, regionWords * wordSpan
	want := []Extent{{0, blockSize}, {region - blockSize, 2 * blockSize}, {63 * region, 2 * region}, {size - blockSize, blockSize}}
	for _, hasSummary := range []bool{true, false} {
		m := newDirtyMap(t, size)
		if !hasSummary {
			m.summary.close()
			m.summary = nil
		}
		for _, e := range want {
			m.markWritten(e)
		}
		if got := m.countFresh(); got != 4+2*region/blockSize {
			t.Errorf("summary %t: %d blocks are pending", hasSummary, got)
		}
		for _, want := range [][]Extent{want, nil} {
			fresh, err := m.takeFresh()
			if got := slices.Collect(fresh.extents(blockSize)); err != nil || !slices.Equal(got, want) {
				t.Errorf("summary %t: got %v, want %v: %v", hasSummary, got, want, err)
			}
		}
	}
}

func TestNoWriteIsLostWhileChangesAreTaken(t *testing.T) {
	const size = 1 << 30
	m, written, taken := newDirtyMap(t, size), bitmap{}, bitmap{}
	var isDone atomic.Bool
	go func() {
		defer isDone.Store(true)
		for _, block := range rand.New(rand.NewPCG(1, 0)).Perm(size / blockSize)[:50_000] {
			written.add(int64(block), int64(block)+1)
			m.markWritten(Extent{int64(block) * blockSize, blockSize})
		}
	}()
	for isLast := false; !isLast; {
		isLast = isDone.Load()
		fresh, err := m.takeFresh()
		must(t, err)
		for e := range fresh.extents(1) {
			taken.add(e.Offset, e.End())
		}
	}
	if !slices.Equal(slices.Collect(taken.extents(1)), slices.Collect(written.extents(1))) {
		t.Error("what was taken is not what was written")
	}
}

// BenchmarkLastPass is what the guest's pause spends on finding one change in a 2 TiB disk.
func BenchmarkLastPass(b *testing.B) {
	m := newDirtyMap(b, 2<<40)
	for b.Loop() {
		m.markWritten(Extent{1 << 40, blockSize})
		_, err := m.takeFresh()
		must(b, err)
	}
}
