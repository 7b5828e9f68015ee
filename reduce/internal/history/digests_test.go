package history

import (
	"crypto/sha256"
	"testing"
)

func TestHistoryKnowsJustItsLatestBlocks(t *testing.T) {
	const capacity, added = ringPage + 100, 3 * ringPage
	h := NewDigests(capacity)
	digestOf := func(number int64) [sha256.Size]byte { return sha256.Sum256([]byte{byte(number), byte(number >> 8)}) }
	for want := range int64(added) {
		if number, wasKnown := h.FindOrAdd(digestOf(want)); wasKnown || number != want {
			t.Fatalf("new block %d became %d; known: %t", want, number, wasKnown)
		}
	}
	for want := range int64(added) {
		if isKept := want >= added-capacity; h.Has(digestOf(want)) != isKept {
			t.Fatalf("block %d should be kept: %t", want, isKept)
		}
	}
	if number, _ := h.FindOrAdd(digestOf(added - capacity)); number != added-capacity || len(h.slots) != capacity {
		t.Errorf("the oldest block is %d, of %d", number, len(h.slots))
	}
}
