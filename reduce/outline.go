package reduce

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/cespare/xxhash/v2"
)

// When only the decoder has a block's older version, no dictionary can have it. So the two are
// compared by the hashes of their lines, and the lines that differ are sent as a patch.
const (
	lineSize      = 128
	linesPerBlock = BlockSize / lineSize
)

// An Outline is the two least hashes of a block's lines. Blocks that have most lines in common, in
// the same places, tend to share one. A feature is 0 if there is none.
// Stored caches depend on this exact function.
type Outline [2]uint32

// OutlineOf returns a block's outline.
func OutlineOf(block []byte) (outline Outline) {
	least := [len(outline)]uint64{math.MaxUint64, math.MaxUint64}
	for i := range linesPerBlock {
		if IsZero(lineOf(block, i)) {
			continue
		}
		hash := hashLine(block, i)
		least[1] = min(least[1], max(least[0], hash))
		least[0] = min(least[0], hash)
	}
	for i, hash := range least {
		if hash != math.MaxUint64 {
			outline[i] = uint32(hash)
		}
	}
	return outline
}

func lineOf(block []byte, number int) []byte { return block[number*lineSize:][:lineSize] }

func hashLine(block []byte, number int) uint64 {
	const spread = 0x9e3779b97f4a7c15
	return xxhash.Sum64(lineOf(block, number)) + uint64(number)*spread
}

// A lineCheck is bits of the hash that an outline does not have.
func lineCheck(block []byte, number int) uint16 { return uint16(hashLine(block, number) >> 32) }

const lineChecksSize = 2 * linesPerBlock

func appendLineChecks(to, block []byte) []byte {
	for i := range linesPerBlock {
		to = binary.BigEndian.AppendUint16(to, lineCheck(block, i))
	}
	return to
}

// A lineSet has a bit for each line of a block.
type lineSet uint32

func (s lineSet) has(line int) bool { return s&(1<<line) != 0 }

// compareLines returns the lines that fit their checks, and how many of their bytes are not zeroes.
func compareLines(block, checks []byte) (same lineSet, content int) {
	for i := range linesPerBlock {
		if lineCheck(block, i) == binary.BigEndian.Uint16(checks[2*i:]) {
			same |= 1 << i
			content += lineSize - bytes.Count(lineOf(block, i), []byte{0})
		}
	}
	return same, content
}

// appendPatch writes the set of lines that stay, the block's tag, and the other lines.
func appendPatch(to, block []byte, same lineSet, tag Tag) []byte {
	to = binary.BigEndian.AppendUint32(to, uint32(same))
	to = binary.BigEndian.AppendUint32(to, uint32(tag))
	for i := range linesPerBlock {
		if !same.has(i) {
			to = append(to, lineOf(block, i)...)
		}
	}
	return to
}

// applyPatch returns the tag that the block should now have.
func applyPatch(block []byte, patch *varintReader) Tag {
	var head [8]byte
	copy(head[:], patch.bytes(int64(len(head))))
	same := lineSet(binary.BigEndian.Uint32(head[:]))
	for i := range linesPerBlock {
		if !same.has(i) {
			copy(lineOf(block, i), patch.bytes(lineSize))
		}
	}
	return Tag(binary.BigEndian.Uint32(head[4:]))
}
