package track

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"handoff/storage/internal/extent"
	"handoff/storage/internal/storagetest"
)

func newDirtyMap(t testing.TB, size int64) *dirtyMap {
	m, err := createDirtyMap(t.TempDir())
	storagetest.Must(t, err)
	t.Cleanup(m.close)
	storagetest.Must(t, m.reserve(size))
	return m
}

func TestEachWriteIsTakenOnce(t *testing.T) {
	const size, region = 1 << 37, regionWords * wordSpan
	want := []extent.Extent{
		{Offset: 0, Length: blockSize},
		{Offset: region - blockSize, Length: 2 * blockSize},
		{Offset: 63 * region, Length: 2 * region},
		{Offset: size - blockSize, Length: blockSize},
	}
	for _, hasSummary := range []bool{true, false} {
		m := newDirtyMap(t, size)
		if !hasSummary {
			unmapWords(m.summary)
			m.summary = nil
		}
		for _, e := range want {
			m.markWritten(e)
		}
		if got := m.countFresh(); got != 4+2*region/blockSize {
			t.Errorf("summary %t: %d blocks are pending", hasSummary, got)
		}
		for _, want := range [][]extent.Extent{want, nil} {
			fresh, err := m.takeFresh()
			if got := slices.Collect(fresh.Extents(blockSize)); err != nil || !slices.Equal(got, want) {
				t.Errorf("summary %t: got %v, want %v: %v", hasSummary, got, want, err)
			}
		}
	}
}

func TestNoWriteIsLostWhileChangesAreTaken(t *testing.T) {
	const size = 1 << 30
	m, written, taken := newDirtyMap(t, size), extent.Set{}, extent.Set{}
	var isDone atomic.Bool
	go func() {
		defer isDone.Store(true)
		for _, block := range rand.New(rand.NewPCG(1, 0)).Perm(size / blockSize)[:50_000] {
			written.Add(int64(block), int64(block)+1)
			m.markWritten(extent.Extent{Offset: int64(block) * blockSize, Length: blockSize})
		}
	}()
	for isLast := false; !isLast; {
		isLast = isDone.Load()
		fresh, err := m.takeFresh()
		storagetest.Must(t, err)
		for e := range fresh.Extents(1) {
			taken.Add(e.Offset, e.End())
		}
	}
	if !slices.Equal(slices.Collect(taken.Extents(1)), slices.Collect(written.Extents(1))) {
		t.Error("what was taken is not what was written")
	}
}

// BenchmarkLastPass is what the guest's pause spends on finding one change in a 2 TiB disk.
func BenchmarkLastPass(b *testing.B) {
	m := newDirtyMap(b, 2<<40)
	for b.Loop() {
		m.markWritten(extent.Extent{Offset: 1 << 40, Length: blockSize})
		_, err := m.takeFresh()
		storagetest.Must(b, err)
	}
}
