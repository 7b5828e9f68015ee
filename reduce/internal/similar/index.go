// Package similar finds, for each new block, blocks like it that the decoder has. Those become the segment's
// dictionary. So compression sees as far back as the history and across all bases, and still each segment is packed
// on its own.
package similar

import (
	"slices"

	"handoff/reduce/internal/format"
	"handoff/reduce/internal/history"
)

const (
	// InHistory takes the place of a base's number, in a reference to the history.
	InHistory = format.MaxBases
	// CloseMatch is the votes of a block that is much the same.
	CloseMatch = 6
	// Each literal block brings at most this many others into its segment's dictionary.
	refsPerBlock = 3
	// The features of the latest 1 GiB of literals can be found.
	indexedBlocks = 1 << 18
	// Blocks go to the history's file in writes of this size.
	writeSize = 64 * format.BlockSize
)

// A Reference names a block in a base or the history.
type Reference struct {
	Base  uint8
	Block int64
}

// A Base is blocks that both ends have. Its table of features may be empty.
type Base interface{ Features() FeatureTable }

// A Block is a new block, which has just joined the history.
type Block struct {
	Space  format.Space
	Offset int64
	// Number is the history's.
	Number   int64
	Data     []byte
	Features *Features
	IsRandom bool
}

// An Index has the features of the bases and of the history. One goroutine at a time may use it.
type Index struct {
	bases    []Base
	features FeatureTable // of the history; made when first needed
	offsets  offsetMap
	content  *history.Blocks
	// inFlight is the most blocks that may join the history before a segment's dictionary is read from it.
	inFlight int64

	// unwritten is the newest blocks, which go to content together. They are numbered from unwrittenFrom.
	unwritten     []byte
	unwrittenFrom int64
	// Content may lack any block below readableFrom.
	readableFrom int64
}

// NewIndex returns an index that stores its blocks in content. It takes at most offsetsMemory bytes to remember which
// block was last sent to each offset.
func NewIndex(bases []Base, content *history.Blocks, inFlight, offsetsMemory int64) *Index {
	return &Index{bases: bases, content: content, inFlight: inFlight, offsets: newOffsetMap(offsetsMemory)}
}

// store gathers blocks, since one large write is far cheaper than many small ones.
func (x *Index) store(number int64, block []byte) {
	if len(x.unwritten) == 0 {
		x.unwrittenFrom = number
	}
	x.unwritten = append(x.unwritten, block...)
	if len(x.unwritten) >= writeSize {
		x.Flush()
	}
}

// Flush must be called at the end of each segment, since the next may use its blocks.
func (x *Index) Flush() {
	if len(x.unwritten) == 0 {
		return
	}
	// Without room for these blocks, later ones merely cannot be coded against them.
	if x.content.Write(x.unwrittenFrom, x.unwritten) != nil {
		x.readableFrom = x.unwrittenFrom + int64(len(x.unwritten)/format.BlockSize)
	}
	x.unwritten = x.unwritten[:0]
}

// Add lets later blocks find this one. It returns the number of the block that was last sent to the same offset.
func (x *Index) Add(b *Block) (earlier int64, found bool) {
	if x.features == nil {
		x.features = make(FeatureTable, FeatureTableSize(min(indexedBlocks, x.content.Capacity())))
	}
	x.store(b.Number, b.Data)
	x.features.Add(uint32(b.Number), b.Features[:]...)
	return x.offsets.swap(b.Space, b.Offset, b.Number)
}

// Match adds a block, and appends the blocks most like it to its segment's dictionary. That segment's own blocks are
// numbered from segmentStart. It returns the votes for the best match.
func (x *Index) Match(b *Block, dictionary *[]Reference, segmentStart int64) (votes int) {
	type candidate struct {
		Reference
		votes int
	}
	var candidates []candidate
	vote := func(match Reference, votes int) {
		if i := slices.IndexFunc(candidates, func(c candidate) bool { return c.Reference == match }); i >= 0 {
			candidates[i].votes += votes
		} else {
			candidates = append(candidates, candidate{match, votes})
		}
	}
	for _, feature := range b.Features {
		if low, ok := x.features.Find(feature); ok {
			vote(Reference{InHistory, withLowBits(b.Number, low)}, 2)
		}
		for i, base := range x.bases {
			if match, ok := base.Features().Find(feature); ok {
				vote(Reference{uint8(i), int64(match)}, 2)
			}
		}
	}
	// The version last sent may be alike in pieces too short for any feature.
	if earlier, ok := x.Add(b); ok && (len(candidates) > 0 || !b.IsRandom) {
		vote(Reference{InHistory, earlier}, 3)
	}

	slices.SortStableFunc(candidates, func(a, b candidate) int { return b.votes - a.votes })
	for _, c := range candidates[:min(len(candidates), refsPerBlock)] {
		votes = max(votes, c.votes)
		// Of the history, the segment's own blocks are in the compressor's view already, and
		// the oldest may be overwritten before the segment is packed.
		oldestSafe := max(x.readableFrom, b.Number-x.content.Capacity()+x.inFlight)
		if c.Base != InHistory || c.Block < segmentStart && c.Block >= oldestSafe {
			*dictionary = append(*dictionary, c.Reference)
		}
	}
	return votes
}
