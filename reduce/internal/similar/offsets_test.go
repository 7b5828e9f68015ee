package similar

import (
	"runtime"
	"testing"

	"handoff/reduce/internal/blocktest"
	"handoff/reduce/internal/format"
)

// leastMemory is what the least budget gives an offsetMap.
const leastMemory = 48 << 20

func TestOffsetsOutlastTheFeatures(t *testing.T) {
	const pages, first = 4 * indexedBlocks, 1<<32 - 1000 // The numbers outgrow 32 bits on the way.
	offsets := newOffsetMap(leastMemory)
	for page := range int64(pages) {
		if _, found := offsets.swap(0, page*format.BlockSize, first+page); found {
			t.Fatalf("page %d was found before it was sent", page)
		}
	}
	for _, page := range []int64{0, 17, 1000, pages - 1} {
		if earlier, found := offsets.swap(0, page*format.BlockSize, first+pages+page); !found || earlier != first+page {
			t.Errorf("page %d was block %d; found: %t", page, earlier, found)
		}
	}
	if _, found := offsets.swap(1, 0, first+2*pages); found {
		t.Error("another space has the same offsets")
	}
}

func TestFullOffsetMapForgetsTheOldest(t *testing.T) {
	const chunks, chunkSize = 3, offsetsPerChunk * format.BlockSize
	offsets := newOffsetMap(chunks * bytesPerChunk)
	for i := range int64(chunks + 1) {
		offsets.swap(0, i*chunkSize, i)
	}
	if _, found := offsets.swap(0, chunkSize, chunks+1); !found {
		t.Error("the second oldest offset is gone")
	}
	if _, found := offsets.swap(0, 0, chunks+2); found {
		t.Error("the oldest offset is still there")
	}
}

func TestOffsetMapStopsGrowingAtItsMemory(t *testing.T) {
	before := blocktest.LiveHeap()
	offsets := newOffsetMap(leastMemory)
	for i := range offsets.capacity * 2 {
		offsets.swap(0, i*offsetsPerChunk*format.BlockSize, i)
	}
	if took := blocktest.LiveHeap() - before; took > leastMemory {
		t.Errorf("it takes %d MiB, and may take %d", took>>20, leastMemory>>20)
	}
	runtime.KeepAlive(offsets)
}
