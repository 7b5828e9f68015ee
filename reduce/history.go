package reduce

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"sync"
)

// Both ends number literal blocks from 0 in the order sent, and keep the latest.
// The encoder needs their digests, and the decoder their content. In the Similar
// modes the encoder needs the content too.

// bytesPerDigest is the most that a digestHistory takes for each block.
const bytesPerDigest = 40

type digestHistory struct {
	capacity int64

	// Only stage 2 changes these, so it reads next without the lock.
	mu   sync.RWMutex
	next int64
	// The ring is in pages, as growing it in one piece would need room for it twice.
	ring  []*[ringPage]fingerprint
	slots map[uint32]uint32 // by a fingerprint's key; of two with the same key, the older is forgotten
}

const ringPage = 1 << 12

// A fingerprint is enough of a digest to tell blocks apart. The decoder checks the whole digest.
type fingerprint [20]byte

func (f *fingerprint) key() uint32 { return binary.LittleEndian.Uint32(f[:]) }

func (h *digestHistory) at(slot uint32) *fingerprint { return &h.ring[slot/ringPage][slot%ringPage] }

func (h *digestHistory) find(f fingerprint) (slot uint32, ok bool) {
	slot, ok = h.slots[f.key()]
	return slot, ok && *h.at(slot) == f
}

func (h *digestHistory) has(d Digest) bool {
	h.mu.RLock()
	defer h.mu.RUnlock()
	_, ok := h.find(fingerprint(d[:]))
	return ok
}

// findOrAdd returns the block's number.
func (h *digestHistory) findOrAdd(d Digest) (number int64, wasKnown bool) {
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

// A Spill is scratch storage for a history.
type Spill interface {
	io.ReaderAt
	io.WriterAt
}

// blockHistory is encrypted with a key that is never stored, because it holds
// guest memory. The segments' digests authenticate what comes back from it.
type blockHistory struct {
	capacity int64
	spill    Spill
	key      cipher.Block
	sealed   []byte // for write, which only one goroutine calls
}

func newBlockHistory(spill Spill, capacity int64) *blockHistory {
	var secret [32]byte
	rand.Read(secret[:])
	key, _ := aes.NewCipher(secret[:]) // fails only for a key of another size
	return &blockHistory{capacity: capacity, spill: spill, key: key}
}

// crypt counts from the block's number, which no other block has, unless a repair replaces it at once.
func (h *blockHistory) crypt(first int64, to, from []byte) {
	var counter [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[8:], uint64(first)*(BlockSize/aes.BlockSize))
	cipher.NewCTR(h.key, counter[:]).XORKeyStream(to, from)
}

// transfer splits a run of blocks where the ring wraps.
func (h *blockHistory) transfer(first int64, data []byte, move func([]byte, int64) (int, error)) error {
	for len(data) > 0 {
		slot := first % h.capacity
		size := min(int64(len(data)), (h.capacity-slot)*BlockSize)
		if _, err := move(data[:size], slot*BlockSize); err != nil {
			return fmt.Errorf("history of blocks: %w", err)
		}
		first, data = first+size/BlockSize, data[size:]
	}
	return nil
}

func (h *blockHistory) write(first int64, blocks []byte) error {
	h.sealed = append(h.sealed[:0], blocks...)
	h.crypt(first, h.sealed, h.sealed)
	return h.transfer(first, h.sealed, h.spill.WriteAt)
}

func (h *blockHistory) read(first int64, blocks []byte) error {
	err := h.transfer(first, blocks, h.spill.ReadAt)
	h.crypt(first, blocks, blocks)
	return err
}
