// Package extent has ranges of a disk's bytes, and sets of its blocks or sectors.
package extent

import (
	"iter"

	"handoff/reduce"
)

const (
	// SectorSize is the unit of partition tables and of NBD's writes.
	SectorSize = 512
	// ChunkSize is the most that is read or written at once.
	ChunkSize = 1 << 20
	// MaxDiskSize is the most that an index or a dirty map covers.
	MaxDiskSize = 16<<40 - 1<<30

	blockSize = reduce.BlockSize
)

// An Extent is a range of bytes.
type Extent struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// End returns the offset just past the extent.
func (e Extent) End() int64 { return e.Offset + e.Length }

// Chunks cuts an extent into pieces of at most 1 MiB.
func (e Extent) Chunks() iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		for at := e.Offset; at < e.End(); at += ChunkSize {
			if !yield(Extent{at, min(ChunkSize, e.End()-at)}) {
				return
			}
		}
	}
}

// Of returns the extent of data that lies at an offset.
func Of(offset int64, data []byte) Extent { return Extent{offset, int64(len(data))} }

// Units returns the numbers of the units that an extent overlaps.
func Units(e Extent, unit int64) (first, end int64) {
	return e.Offset / unit, (e.End() + unit - 1) / unit
}

// Blocks returns the numbers of the blocks that an extent overlaps.
func Blocks(e Extent) (first, end int64) { return Units(e, blockSize) }

// Sectors returns the numbers of the sectors that an extent overlaps.
func Sectors(e Extent) (first, end int64) { return Units(e, SectorSize) }

// SplitBlocks yields each block of data that lies at offset, with its number.
func SplitBlocks(offset int64, data []byte) iter.Seq2[int64, []byte] {
	return func(yield func(int64, []byte) bool) {
		for at := 0; at < len(data); at += blockSize {
			if !yield((offset+int64(at))/blockSize, data[at:min(len(data), at+blockSize)]) {
				return
			}
		}
	}
}

// RoundUp returns the least multiple of unit that is at least n.
func RoundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }
