package index

import (
	"encoding/binary"
	"os"
	"slices"
)

// The hash table of a large index does not fit in memory, and filling it on disk would be one
// random write for each block. So it is made in two steps:
//
//  1. add sorts the blocks by the window of the table that they belong in, into scratch space
//  2. write fills one window after the other in memory
const (
	windowSlots = 1 << 22
	// A window's entries go to scratch space in chunks of this many.
	chunkEntries = 1 << 11
	entrySize    = 12
	slotSize     = 4
)

// A tableBuilder uses its file from scratchEnd on for scratch space.
type tableBuilder struct {
	file       *os.File
	slots      int64
	window     int64
	buckets    []bucket
	scratchEnd int64
}

// A bucket has the entries of one window.
type bucket struct {
	chunksAt []int64
	newest   []byte
}

// A tableEntry is empty if its block is 0, since the table has block numbers plus one.
type tableEntry struct {
	hash  uint64
	block uint32
}

// newTableBuilder takes powers of two for slots and window.
func newTableBuilder(file *os.File, slots, window, scratchAt int64) *tableBuilder {
	window = min(window, slots)
	buckets := make([]bucket, slots/window)
	return &tableBuilder{file: file, slots: slots, window: window, buckets: buckets, scratchEnd: scratchAt}
}

func (t *tableBuilder) homeOf(hash uint64) int64 { return int64(hash & uint64(t.slots-1)) }

func (t *tableBuilder) add(hash uint64, block int64) error {
	b := &t.buckets[t.homeOf(hash)/t.window]
	b.newest = binary.LittleEndian.AppendUint64(b.newest, hash)
	b.newest = binary.LittleEndian.AppendUint32(b.newest, uint32(block)+1)
	if len(b.newest) < chunkEntries*entrySize {
		return nil
	}
	if _, err := t.file.WriteAt(b.newest, t.scratchEnd); err != nil {
		return err
	}
	b.chunksAt = append(b.chunksAt, t.scratchEnd)
	t.scratchEnd += int64(len(b.newest))
	b.newest = b.newest[:0]
	return nil
}

func (t *tableBuilder) write(tableAt int64) error {
	// The entries that probe past a window's end are carried over to the start of the next.
	entries := make([]tableEntry, t.window+maxProbes)
	slots := make([]byte, slotSize*t.window)
	for number, b := range t.buckets {
		copy(entries, entries[t.window:])
		clear(entries[maxProbes:])
		if err := t.fill(entries, b); err != nil {
			return err
		}
		for i, entry := range entries[:t.window] {
			binary.LittleEndian.PutUint32(slots[slotSize*i:], entry.block)
		}
		if _, err := t.file.WriteAt(slots, tableAt+int64(number*len(slots))); err != nil {
			return err
		}
	}
	return t.wrapAround(entries[t.window:], tableAt)
}

func (t *tableBuilder) fill(entries []tableEntry, b bucket) error {
	chunk := make([]byte, chunkEntries*entrySize)
	for _, at := range b.chunksAt {
		if _, err := t.file.ReadAt(chunk, at); err != nil {
			return err
		}
		t.insert(entries, chunk)
	}
	t.insert(entries, b.newest)
	return nil
}

// insert keeps the first of blocks that are the same. It leaves out one that Find would not reach.
func (t *tableBuilder) insert(entries []tableEntry, chunk []byte) {
	for encoded := range slices.Chunk(chunk, entrySize) {
		next := tableEntry{binary.LittleEndian.Uint64(encoded), binary.LittleEndian.Uint32(encoded[8:])}
		probes := entries[t.homeOf(next.hash)%t.window:][:maxProbes]
		at := slices.IndexFunc(probes, func(e tableEntry) bool { return e.block == 0 || e.hash == next.hash })
		if at >= 0 && probes[at].block == 0 {
			probes[at] = next
		}
	}
}

// wrapAround puts what probed past the table's end into its first free slots.
func (t *tableBuilder) wrapAround(past []tableEntry, tableAt int64) error {
	start := make([]byte, slotSize*min(maxProbes, t.slots))
	if _, err := t.file.ReadAt(start, tableAt); err != nil {
		return err
	}
	for slot := range slices.Chunk(start, slotSize) {
		if binary.LittleEndian.Uint32(slot) == 0 {
			binary.LittleEndian.PutUint32(slot, past[0].block)
			past = past[1:]
		}
	}
	_, err := t.file.WriteAt(start, tableAt)
	return err
}
