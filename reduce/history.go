package reduce

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
)

// Both ends number literal blocks from 0 in the order sent, and keep the latest.
// The encoder needs their digests, and the decoder their content. In the Similar
// modes the encoder needs the content too.

type digestHistory struct {
	capacity int64
	next     int64
	ring     []Digest
	slots    map[uint64]uint32 // by the digest's first bytes
}

func prefix(d *Digest) uint64 { return binary.LittleEndian.Uint64(d[:]) }

func (h *digestHistory) find(d Digest) (int64, bool) {
	slot, ok := h.slots[prefix(&d)]
	if !ok || h.ring[slot] != d {
		return 0, false
	}
	newest := h.next - 1
	return newest - (newest-int64(slot))%h.capacity, true
}

// add returns the block's number.
func (h *digestHistory) add(d Digest) int64 {
	slot := uint32(h.next % h.capacity)
	if h.next < h.capacity {
		h.ring = append(h.ring, d)
	} else {
		if old := prefix(&h.ring[slot]); h.slots[old] == slot {
			delete(h.slots, old)
		}
		h.ring[slot] = d
	}
	h.slots[prefix(&d)] = slot
	h.next++
	return h.next - 1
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

// crypt counts from the block's number, which no other block ever has.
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
