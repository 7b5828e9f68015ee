package lookup

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/cespare/xxhash/v2"

	"handoff/reduce/internal/format"
)

// When only the decoder has a block's older version, no dictionary can have it. So the two are
// compared by the hashes of their lines, and the lines that differ are sent as a patch.
const (
	// LineSize is the unit in which two blocks are compared.
	LineSize      = 128
	linesPerBlock = format.BlockSize / LineSize
)

// A MinHash is the two least hashes of a block's lines. Blocks that have most lines in common, in
// the same places, tend to share one. A feature is 0 if there is none.
// Stored caches depend on this exact function.
type MinHash [2]uint32

// MinHashOf returns a block's min-hash.
func MinHashOf(block []byte) (minHash MinHash) {
	least := [len(minHash)]uint64{math.MaxUint64, math.MaxUint64}
	for i := range linesPerBlock {
		if format.IsZero(lineOf(block, i)) {
			continue
		}
		hash := hashLine(block, i)
		least[1] = min(least[1], max(least[0], hash))
		least[0] = min(least[0], hash)
	}
	for i, hash := range least {
		if hash != math.MaxUint64 {
			minHash[i] = uint32(hash)
		}
	}
	return minHash
}

func lineOf(block []byte, number int) []byte { return block[number*LineSize:][:LineSize] }

func hashLine(block []byte, number int) uint64 {
	const spread = 0x9e3779b97f4a7c15
	return xxhash.Sum64(lineOf(block, number)) + uint64(number)*spread
}

// A lineCheck is bits of the hash that a min-hash does not have.
func lineCheck(block []byte, number int) uint16 { return uint16(hashLine(block, number) >> 32) }

const lineChecksSize = 2 * linesPerBlock

// AppendLineChecks writes the check of each line.
func AppendLineChecks(to, block []byte) []byte {
	for i := range linesPerBlock {
		to = binary.BigEndian.AppendUint16(to, lineCheck(block, i))
	}
	return to
}

// A LineSet has a bit for each line of a block.
type LineSet uint32

func (s LineSet) has(line int) bool { return s&(1<<line) != 0 }

// CompareLines returns the lines that fit their checks, and how many of their bytes are not zeroes.
func CompareLines(block, checks []byte) (same LineSet, content int) {
	for i := range linesPerBlock {
		if lineCheck(block, i) == binary.BigEndian.Uint16(checks[2*i:]) {
			same |= 1 << i
			content += LineSize - bytes.Count(lineOf(block, i), []byte{0})
		}
	}
	return same, content
}

// AppendPatch writes the set of lines that stay, the block's short hash, and the other lines.
func AppendPatch(to, block []byte, same LineSet, shortHash uint32) []byte {
	to = binary.BigEndian.AppendUint32(to, uint32(same))
	to = binary.BigEndian.AppendUint32(to, shortHash)
	for i := range linesPerBlock {
		if !same.has(i) {
			to = append(to, lineOf(block, i)...)
		}
	}
	return to
}

// ApplyPatch returns the short hash that the block should now have.
func ApplyPatch(block []byte, patch *format.Reader) (shortHash uint32) {
	var head [8]byte
	copy(head[:], patch.Bytes(int64(len(head))))
	same := LineSet(binary.BigEndian.Uint32(head[:]))
	for i := range linesPerBlock {
		if !same.has(i) {
			copy(lineOf(block, i), patch.Bytes(LineSize))
		}
	}
	return binary.BigEndian.Uint32(head[4:])
}
