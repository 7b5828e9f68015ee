package reduce

import (
	"cmp"
	"slices"
)

const (
	// historySource numbers the history among the bases.
	historySource = MaxBases
	// Each literal block brings at most this many others into its segment's dictionary.
	likesPerBlock = 3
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

// A likeness finds, for each literal block, blocks like it that the decoder has.
// Those become the segment's dictionary. So compression sees as far back as the
// history and across all bases, and still each segment is packed on its own.
type likeness struct {
	bases    []Base
	features FeatureTable // of the history; made when first needed
	content  *blockHistory
}

// note takes a literal block that has been given this number in the history. It
// adds blocks like it to the segment, and returns the votes for the most like.
func (l *likeness) note(s *segment, r record, number int64, block []byte) (votes int) {
	if l.features == nil {
		l.features = make(FeatureTable, FeatureTableSize(min(sketchedBlocks, l.content.capacity)))
	}
	type candidate struct {
		reference
		votes int
	}
	var candidates []candidate
	vote := func(like reference, votes int) {
		if i := slices.IndexFunc(candidates, func(c candidate) bool { return c.reference == like }); i >= 0 {
			candidates[i].votes += votes
		} else {
			candidates = append(candidates, candidate{like, votes})
		}
	}
	voteInHistory := func(feature uint64, votes int) {
		if low, ok := l.features.find(feature); ok {
			vote(reference{historySource, number - int64(uint32(number)-low)}, votes)
		}
	}
	sketch, address := SketchOf(block), addressFeature(r.space, r.offset)
	for _, feature := range sketch {
		voteInHistory(feature, 2)
		for i, base := range l.bases {
			if like, ok := base.Features().find(feature); ok {
				vote(reference{uint8(i), int64(like)}, 2)
			}
		}
	}
	// The version last sent may be alike in pieces too short for any feature.
	if len(candidates) > 0 || !looksRandom(block) {
		voteInHistory(address, 3)
	}
	l.features.Add(uint32(number), append(sketch[:], address)...)

	slices.SortStableFunc(candidates, func(a, b candidate) int { return b.votes - a.votes })
	for _, c := range candidates[:min(len(candidates), likesPerBlock)] {
		// The segment's own blocks are in view already, and the oldest may be
		// overwritten before it is packed.
		if votes = max(votes, c.votes); c.source != historySource || c.block < s.firstLiteral && c.block >= max(0, number-l.content.capacity+2*maxUnacknowledged/BlockSize) {
			s.likes = append(s.likes, c.reference)
		}
	}
	return votes
}

// gather reads a segment's dictionary into buffer. It returns the runs that the decoder is to
// read, and copies of those blocks that come from bases.
func (l *likeness) gather(likes []reference, buffer []byte) (runs []record, dictionary []byte, based []*block) {
	slices.SortFunc(likes, func(a, b reference) int {
		return cmp.Or(cmp.Compare(a.source, b.source), cmp.Compare(a.block, b.block))
	})
	likes = slices.Compact(likes)
	likes = likes[:min(len(likes), maxDictionary/BlockSize)]
	dictionary = slices.Grow(buffer[:0], len(likes)*BlockSize)
	for _, like := range likes {
		data := dictionary[len(dictionary):][:BlockSize]
		r := record{op: opHistory, offset: int64(len(dictionary)), length: BlockSize, from: like.block}
		if like.source == historySource {
			if l.content.read(like.block, data) != nil {
				continue
			}
		} else {
			if l.bases[like.source].Read(like.block, data, make([]Digest, 1)) != nil {
				continue
			}
			r.op, r.base, based = opBase, like.source, append(based, keep(data))
		}
		dictionary, runs = dictionary[:len(dictionary)+BlockSize], appendRecord(runs, r)
	}
	return runs, dictionary, based
}
