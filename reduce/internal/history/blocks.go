package history

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"

	"handoff/reduce/internal/format"
)

// A File is scratch storage for the blocks.
type File interface {
	io.ReaderAt
	io.WriterAt
}

// Blocks is the content of a history. It is encrypted with a key that is never stored, because it holds guest memory.
// The segments' digests authenticate what comes back from it.
type Blocks struct {
	capacity  int64
	file      File
	key       cipher.Block
	encrypted []byte // for Write, which only one goroutine calls
}

// NewBlocks returns a history of the latest capacity blocks.
func NewBlocks(file File, capacity int64) *Blocks {
	var secret [32]byte
	rand.Read(secret[:])
	key, _ := aes.NewCipher(secret[:]) // This fails only for a key of another size.
	return &Blocks{capacity: capacity, file: file, key: key}
}

// Capacity returns how many blocks it keeps.
func (h *Blocks) Capacity() int64 { return h.capacity }

// crypt takes its counter from the block's number. So a counter is used twice only when a repair replaces a block.
func (h *Blocks) crypt(first int64, to, from []byte) {
	var counter [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[8:], uint64(first)*(format.BlockSize/aes.BlockSize))
	cipher.NewCTR(h.key, counter[:]).XORKeyStream(to, from)
}

// transfer splits a run of blocks where the ring wraps.
func (h *Blocks) transfer(first int64, data []byte, move func([]byte, int64) (int, error)) error {
	for len(data) > 0 {
		slot := first % h.capacity
		size := min(int64(len(data)), (h.capacity-slot)*format.BlockSize)
		if _, err := move(data[:size], slot*format.BlockSize); err != nil {
			return fmt.Errorf("history of blocks: %w", err)
		}
		first += size / format.BlockSize
		data = data[size:]
	}
	return nil
}

// Write stores blocks, which are numbered from first.
func (h *Blocks) Write(first int64, blocks []byte) error {
	h.encrypted = append(h.encrypted[:0], blocks...)
	h.crypt(first, h.encrypted, h.encrypted)
	return h.transfer(first, h.encrypted, h.file.WriteAt)
}

// Read fills blocks with those numbered from first.
func (h *Blocks) Read(first int64, blocks []byte) error {
	err := h.transfer(first, blocks, h.file.ReadAt)
	h.crypt(first, blocks, blocks)
	return err
}
