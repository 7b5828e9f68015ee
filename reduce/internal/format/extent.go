package format

import "slices"

// An Op says where an extent's content comes from. Its value is part of the format.
type Op uint8

// The operations.
const (
	OpLiteral  Op = iota // whole blocks, which join the history
	OpFragment           // bytes that do not join it, such as less than a block
	OpZero
	OpHistory // whole blocks, from the history
	OpBase    // whole blocks, from a base
	OpOpaque
	OpBarrier // Offset holds the barrier
	OpStored  // like OpLiteral, but left out of compression
	OpDelta   // like OpLiteral, but coded against blocks of a base
	OpX86     // like OpLiteral, but with addresses in place of distances
	// These three refer to matches of lookups, so only an encoder that makes lookups writes them.
	OpFound          // whole blocks, from the decoder's dedup sources
	OpFoundToHistory // like OpFound, but they join the history
	OpPatched        // like OpLiteral, but coded against blocks of those dedup sources
	ops
)

// An Extent is one run of writes of the same kind.
type Extent struct {
	Op   Op
	Base uint8
	// IsReadAhead means that the blocks only fill the history, and are not written.
	IsReadAhead bool
	Space       Space
	Offset      int64
	Length      int64
	// From is the first block's number in the history or the base, or the number of its match.
	From int64
}

// Blocks returns how many whole blocks the extent covers.
func (e Extent) Blocks() int { return int(e.Length / BlockSize) }

// IsFromLookup reports whether the extent refers to matches that the decoder has reported.
func (e Extent) IsFromLookup() bool {
	return e.Op == OpFound || e.Op == OpFoundToHistory || e.Op == OpPatched
}

func (e Extent) refers() bool {
	return e.Op == OpHistory || e.Op == OpBase || e.Op == OpDelta || e.IsFromLookup()
}

// IsNew reports whether the extent's blocks join the history.
func (e Extent) IsNew() bool {
	return e.Op == OpLiteral || e.Op == OpStored || e.Op == OpDelta || e.Op == OpX86 ||
		e.Op == OpFoundToHistory || e.Op == OpPatched
}

// IsWhole reports whether the extent is whole blocks, each of which has a digest.
func (e Extent) IsWhole() bool { return e.IsNew() || e.refers() }

// LeadsTo reports whether next writes whole blocks from where e ends.
func (e Extent) LeadsTo(next Extent) bool {
	return next.IsWhole() && !next.IsReadAhead && next.Space == e.Space && next.Offset == e.Offset+e.Length
}

// AppendExtent extends the last extent if it can, and otherwise adds one.
func AppendExtent(extents []Extent, next Extent) []Extent {
	if n := len(extents); n > 0 && extents[n-1].Extend(next) {
		return extents
	}
	return append(extents, next)
}

// Extend grows e by next, if next carries straight on from it.
func (e *Extent) Extend(next Extent) bool {
	switch {
	case e.Op != next.Op || e.Space != next.Space || e.IsReadAhead != next.IsReadAhead || e.Op == OpBarrier:
		return false
	case e.Op == OpFragment && (e.Length%BlockSize != 0 || next.Length != BlockSize):
		return false
	case e.Op != OpOpaque && e.Offset+e.Length != next.Offset:
		return false
	case e.refers() && (e.Base != next.Base || e.From+int64(e.Blocks()) != next.From):
		return false
	}
	e.Length += next.Length
	return true
}

// RangesOfData returns, for each space, an extent that covers all of its data, and one for what is read ahead.
func RangesOfData(extents []Extent) (ranges []Extent) {
	for _, e := range extents {
		if !e.IsWhole() && e.Op != OpFragment {
			continue
		}
		i := slices.IndexFunc(ranges, func(r Extent) bool { return r.Space == e.Space && r.IsReadAhead == e.IsReadAhead })
		if i < 0 {
			ranges = append(ranges, e)
			continue
		}
		end := max(ranges[i].Offset+ranges[i].Length, e.Offset+e.Length)
		ranges[i].Offset = min(ranges[i].Offset, e.Offset)
		ranges[i].Length = end - ranges[i].Offset
	}
	return ranges
}
