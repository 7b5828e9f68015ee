package index

import (
	"iter"
	"os"

	"handoff/reduce"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/image"
)

// These are functions and not methods, since storage exports every method of Index.

// DiskSize returns the size of the indexed disk.
func DiskSize(x *Index) int64 { return x.header.Size }

// RawFile returns the file of the indexed disk, or nil unless that is open and raw.
func RawFile(x *Index) *os.File {
	if x.image == nil {
		return nil
	}
	return image.RawFile(x.image)
}

// DigestOf returns the digest of a block of the disk. Past the disk's end it is that of zeroes.
func DigestOf(x *Index, block int64) reduce.Digest {
	if block*blockSize >= x.header.Size {
		return reduce.Digest{}
	}
	return x.digest(block)
}

// SumOrZero is a block's digest as an index has it.
func SumOrZero(block []byte) reduce.Digest {
	if reduce.IsZero(block) {
		return reduce.Digest{}
	}
	return reduce.Sum(block)
}

// DataBlocks yields the blocks along the disk that are not zeroes.
func DataBlocks(x *Index) iter.Seq2[int64, reduce.Digest] {
	return x.dataBelow(extent.RoundUp(x.header.Size, blockSize) / blockSize)
}

// AllDataBlocks is DataBlocks, followed by the blocks along the partitions of the disk's grid.
func AllDataBlocks(x *Index) iter.Seq2[int64, reduce.Digest] {
	return x.dataBelow(x.header.blockCount())
}

func (x *Index) dataBelow(limit int64) iter.Seq2[int64, reduce.Digest] {
	return func(yield func(int64, reduce.Digest) bool) {
		for e := range x.file.Data() {
			end := min((e.End()-digestsAt)/digestSize, limit)
			for block := max(0, e.Offset-digestsAt) / digestSize; block < end; block++ {
				digest := x.digest(block)
				if digest != (reduce.Digest{}) && !yield(block, digest) {
					return
				}
			}
		}
	}
}

// FindShortHash is Find for the first bytes of a digest. Those also choose its slot in the table,
// unless the index has over 8 TiB of data. In such an index it misses.
//
// In 500 GB, 3% of the blocks share their short hash with another. Blocks are looked up in runs, so it takes the one
// that is nearest to the expected block.
func FindShortHash(x *Index, short reduce.Tag, expected int64) (block int64, digest reduce.Digest, found bool) {
	if expected < x.digestCount() {
		digest = x.digest(expected)
		if digest.Tag() == short && digest != (reduce.Digest{}) {
			return expected, digest, true
		}
	}
	distance := func(block int64) int64 { return max(block-expected, expected-block) }
	for candidate := range x.probe(uint64(short)) {
		if x.digest(candidate).Tag() == short && (!found || distance(candidate) < distance(block)) {
			block = candidate
			found = true
		}
	}
	if !found {
		return 0, reduce.Digest{}, false
	}
	return block, x.digest(block), true
}

// Sample yields the first of DataBlocks, and one in so many after it.
func Sample(x *Index, every int) iter.Seq2[int64, reduce.Digest] {
	return func(yield func(int64, reduce.Digest) bool) {
		count := 0
		for block, digest := range DataBlocks(x) {
			if count%every == 0 && !yield(block, digest) {
				return
			}
			count++
		}
	}
}
