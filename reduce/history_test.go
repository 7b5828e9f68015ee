package reduce

import (
	"errors"
	"io"
	"slices"
	"testing"
)

func TestHistoryKnowsJustItsLatestBlocks(t *testing.T) {
	const capacity, added = ringPage + 100, 3 * ringPage
	h := digestHistory{capacity: capacity, slots: map[uint32]uint32{}}
	digestOf := func(number int64) Digest { return Sum([]byte{byte(number), byte(number >> 8)}) }
	for want := range int64(added) {
		if number, wasKnown := h.findOrAdd(digestOf(want)); wasKnown || number != want {
			t.Fatalf("new block %d became %d; known: %t", want, number, wasKnown)
		}
	}
	for want := range int64(added) {
		if isKept := want >= added-capacity; h.has(digestOf(want)) != isKept {
			t.Fatalf("block %d should be kept: %t", want, isKept)
		}
	}
	if number, _ := h.findOrAdd(digestOf(added - capacity)); number != added-capacity || len(h.slots) != capacity {
		t.Errorf("the oldest block is %d, of %d", number, len(h.slots))
	}
}

func TestPlacesOutlastTheSketches(t *testing.T) {
	const pages, first = 4 * sketchedBlocks, 1<<32 - 1000 // The numbers outgrow 32 bits on the way.
	places := newPlaceMap(LeastBudget.placeGroups())
	for page := range int64(pages) {
		if _, found := places.swap(0, page*BlockSize, first+page); found {
			t.Fatalf("page %d was found before it was sent", page)
		}
	}
	for _, page := range []int64{0, 17, 1000, pages - 1} {
		if earlier, found := places.swap(0, page*BlockSize, first+pages+page); !found || earlier != first+page {
			t.Errorf("page %d was block %d; found: %t", page, earlier, found)
		}
	}
	if _, found := places.swap(1, 0, first+2*pages); found {
		t.Error("another space has the same places")
	}
}

// twoPasses writes a segment, and then again with too many changes for any feature to survive.
func twoPasses(s Sink) error {
	first := noiseRun(0, testSegment/BlockSize)
	second := slices.Clone(first)
	for at := 0; at < len(second); at += featureWindow {
		second[at]++
	}
	return errors.Join(s.Write(0, 0, first), s.Barrier(0, 0), s.Write(0, 0, second))
}

func TestSecondPassIsCodedAgainstTheFirst(t *testing.T) {
	tr := trip{mode: Mode{Similar, LZMA, 2}}
	if stats := tr.mustRoundTrip(t, twoPasses); stats.Sent > testSegment*3/4 {
		t.Errorf("the two passes took %d bytes, and the first alone takes %d", stats.Sent, testSegment/2)
	}
}

// A fullSpill takes nothing, and reads as zeroes.
type fullSpill struct{}

func (fullSpill) WriteAt([]byte, int64) (int, error) { return 0, io.ErrShortWrite }

func (fullSpill) ReadAt(p []byte, _ int64) (int, error) {
	clear(p)
	return len(p), nil
}

func TestFullDiskAtTheSourceCostsOnlyBytes(t *testing.T) {
	tr := trip{mode: Mode{Similar, LZMA, 2}, encodersSpill: fullSpill{}}
	tr.mustRoundTrip(t, twoPasses)
}
