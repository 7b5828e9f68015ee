package reduce

import "slices"

const (
	// historySource numbers the history among the bases.
	historySource = MaxBases
	// Each literal block brings at most this many others into its segment's dictionary.
	refsPerBlock  = 3
	maxDictionary = 2 * maxContent
	// A block with this many votes is much the same.
	closeMatch = 6
	// The features of the latest 1 GiB of literals can be found.
	sketchedBlocks = 1 << 18
)

// A reference names a block in a base or the history.
type reference struct {
	source uint8
	block  int64
}

// A similarityIndex finds, for each literal block, blocks like it that the decoder has.
// Those become the segment's dictionary. So compression sees as far back as the
// history and across all bases, and still each segment is packed on its own.
type similarityIndex struct {
	bases    []Base
	features FeatureTable // of the history; made when first needed
	places   placeMap
	content  *blockHistory

	// unwritten is the newest blocks, which go to content together. They are numbered from unwrittenFrom.
	unwritten     []byte
	unwrittenFrom int64
	// Content may lack any block below readableFrom.
	readableFrom int64
}

// store gathers blocks, since one large write is far cheaper than many small ones.
func (x *similarityIndex) store(number int64, block []byte) {
	if len(x.unwritten) == 0 {
		x.unwrittenFrom = number
	}
	x.unwritten = append(x.unwritten, block...)
	if len(x.unwritten) >= batchBlocks*BlockSize {
		x.flush()
	}
}

// flush comes at the end of each segment, for the next may use its blocks.
func (x *similarityIndex) flush() {
	if len(x.unwritten) == 0 {
		return
	}
	// Without room for these blocks, later ones merely cannot be coded against them.
	if x.content.write(x.unwrittenFrom, x.unwritten) != nil {
		x.readableFrom = x.unwrittenFrom + int64(len(x.unwritten)/BlockSize)
	}
	x.unwritten = x.unwritten[:0]
}

// remember lets later blocks find one that has this number in the history. It returns the block last sent to its place.
func (x *similarityIndex) remember(b *examined, number int64) (earlier int64, found bool) {
	if x.features == nil {
		x.features = make(FeatureTable, FeatureTableSize(min(sketchedBlocks, x.content.capacity)))
	}
	x.store(number, b.data)
	x.features.Add(uint32(number), b.traits.sketch[:]...)
	return x.places.swap(b.space, b.offset, number)
}

// note takes a literal block that has been given this number in the history. It
// adds blocks like it to the segment, and returns the votes for the best match.
func (x *similarityIndex) note(s *segment, b *examined, number int64) (votes int) {
	type candidate struct {
		reference
		votes int
	}
	var candidates []candidate
	vote := func(match reference, votes int) {
		if i := slices.IndexFunc(candidates, func(c candidate) bool { return c.reference == match }); i >= 0 {
			candidates[i].votes += votes
		} else {
			candidates = append(candidates, candidate{match, votes})
		}
	}
	for _, feature := range b.traits.sketch {
		if low, ok := x.features.Find(feature); ok {
			vote(reference{historySource, withLowBits(number, low)}, 2)
		}
		for i, base := range x.bases {
			if match, ok := base.Features().Find(feature); ok {
				vote(reference{uint8(i), int64(match)}, 2)
			}
		}
	}
	// The version last sent may be alike in pieces too short for any feature.
	if earlier, ok := x.remember(b, number); ok && (len(candidates) > 0 || !b.traits.isRandom) {
		vote(reference{historySource, earlier}, 3)
	}

	slices.SortStableFunc(candidates, func(a, b candidate) int { return b.votes - a.votes })
	for _, c := range candidates[:min(len(candidates), refsPerBlock)] {
		votes = max(votes, c.votes)
		// Of the history, the segment's own blocks are in the compressor's view already, and
		// the oldest may be overwritten before the segment is packed.
		oldestSafe := max(x.readableFrom, number-x.content.capacity+2*maxUnacknowledged/BlockSize)
		if c.source != historySource || c.block < s.firstLiteral && c.block >= oldestSafe {
			s.dictionaryRefs = append(s.dictionaryRefs, c.reference)
		}
	}
	return votes
}

// gather reads a segment's dictionary into buffer. It returns the runs that the decoder is to
// read, and copies of those blocks that come from bases.
func (x *similarityIndex) gather(dictionaryRefs []reference, buffer []byte) (runs []record, dictionary []byte, based []*block) {
	dictionary = slices.Grow(buffer[:0], len(dictionaryRefs)*BlockSize)
	for _, match := range dictionaryRefs {
		data := dictionary[len(dictionary):][:BlockSize]
		r := record{op: opHistory, offset: int64(len(dictionary)), length: BlockSize, from: match.block}
		if match.source == historySource {
			if x.content.read(match.block, data) != nil {
				continue
			}
		} else {
			if x.bases[match.source].Read(match.block, data, make([]Digest, 1)) != nil {
				continue
			}
			r.op, r.base = opBase, match.source
			based = append(based, keep(data))
		}
		dictionary = dictionary[:len(dictionary)+BlockSize]
		runs = appendRecord(runs, r)
	}
	return runs, dictionary, based
}
