// Package history keeps the latest new blocks that were sent. Both ends number them from 0, in the order sent. The
// encoder needs their digests, and the decoder their content. To use them in dictionaries, the encoder needs the
// content too.
package history

import (
	"crypto/sha256"
	"encoding/binary"
	"sync"
)

// BytesPerDigest is the most that Digests takes for each block.
const BytesPerDigest = 40

// Digests finds a block's number by its digest.
type Digests struct {
	capacity int64

	// Only one goroutine at a time calls FindOrAdd, and that one may call Next without the lock.
	mu   sync.RWMutex
	next int64
	// The ring is in pages, as growing it in one piece would need room for it twice.
	ring  []*[ringPage]fingerprint
	slots map[uint32]uint32 // by a fingerprint's key; of two with the same key, the older is forgotten
}

// NewDigests returns a history of the latest capacity blocks.
func NewDigests(capacity int64) *Digests {
	return &Digests{capacity: capacity, slots: map[uint32]uint32{}}
}

// Capacity returns how many blocks it keeps.
func (h *Digests) Capacity() int64 { return h.capacity }

// Next returns the number that the next new block will get.
func (h *Digests) Next() int64 { return h.next }

const ringPage = 1 << 12

// A fingerprint is enough of a digest to tell blocks apart. The decoder checks the whole digest.
type fingerprint [20]byte

func (f *fingerprint) key() uint32 { return binary.LittleEndian.Uint32(f[:]) }

func (h *Digests) at(slot uint32) *fingerprint { return &h.ring[slot/ringPage][slot%ringPage] }

func (h *Digests) find(f fingerprint) (slot uint32, ok bool) {
	slot, ok = h.slots[f.key()]
	return slot, ok && *h.at(slot) == f
}

// Has reports whether the block with this digest is in the history.
func (h *Digests) Has(d [sha256.Size]byte) bool {
	h.mu.RLock()
	defer h.mu.RUnlock()
	_, ok := h.find(fingerprint(d[:]))
	return ok
}

// FindOrAdd returns the block's number.
func (h *Digests) FindOrAdd(d [sha256.Size]byte) (number int64, wasKnown bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f := fingerprint(d[:])
	if slot, ok := h.find(f); ok {
		newest := h.next - 1
		return newest - (newest-int64(slot))%h.capacity, true
	}
	slot := uint32(h.next % h.capacity)
	if int(slot/ringPage) == len(h.ring) {
		h.ring = append(h.ring, new([ringPage]fingerprint))
	}
	if old := h.at(slot).key(); h.next >= h.capacity && h.slots[old] == slot {
		delete(h.slots, old)
	}
	*h.at(slot) = f
	h.slots[f.key()] = slot
	h.next++
	return h.next - 1, false
}
