package storage

import (
	"iter"
	"maps"
	"math/bits"
	"slices"
)

const pageWords = 512

// A bitmap is a set of numbers that takes memory only where it has members.
type bitmap map[int64]*[pageWords]uint64

// masks yields the words that hold the numbers from first up to end, with the
// bits that stand for them.
func masks(first, end int64) iter.Seq2[int64, uint64] {
	return func(yield func(int64, uint64) bool) {
		for at := first; at < end; at = at/64*64 + 64 {
			count := min(64-at%64, end-at)
			if !yield(at/64, ^uint64(0)>>(64-count)<<(at%64)) {
				return
			}
		}
	}
}

func (b bitmap) addWord(word int64, mask uint64) {
	if mask == 0 {
		return
	}
	if b[word/pageWords] == nil {
		b[word/pageWords] = new([pageWords]uint64)
	}
	b[word/pageWords][word%pageWords] |= mask
}

func (b bitmap) add(first, end int64) {
	for word, mask := range masks(first, end) {
		b.addWord(word, mask)
	}
}

func (b bitmap) remove(first, end int64) {
	for word, mask := range masks(first, end) {
		if page := b[word/pageWords]; page != nil {
			page[word%pageWords] &^= mask
		}
	}
}

func (b bitmap) hasAny(first, end int64) bool {
	for range b.runs(first, end) {
		return true
	}
	return false
}

// runs yields the first and the end of each run of members within a range.
func (b bitmap) runs(first, end int64) iter.Seq2[int64, int64] {
	return func(yield func(int64, int64) bool) {
		for at := b.next(first, end, true); at < end; {
			stop := b.next(at, end, false)
			if !yield(at, stop) {
				return
			}
			at = b.next(stop, end, true)
		}
	}
}

// next returns the first number from at on that is a member, or that is not.
func (b bitmap) next(at, end int64, member bool) int64 {
	const pageBits = pageWords * 64
	for at < end {
		page := b[at/pageBits]
		if page == nil && !member {
			break
		}
		if page == nil {
			at = at/pageBits*pageBits + pageBits
			continue
		}
		word := page[at%pageBits/64]
		if !member {
			word = ^word
		}
		if word >>= at % 64; word != 0 {
			return min(end, at+int64(bits.TrailingZeros64(word)))
		}
		at = at/64*64 + 64
	}
	return min(at, end)
}

// extents yields the runs of members as bytes, where each stands for unit of them.
func (b bitmap) extents(unit int64) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		if len(b) == 0 {
			return
		}
		end := (slices.Max(slices.Collect(maps.Keys(b))) + 1) * pageWords * 64
		for first, stop := range b.runs(0, end) {
			if !yield(Extent{first * unit, (stop - first) * unit}) {
				return
			}
		}
	}
}

// touched returns the units that an extent overlaps.
func (e Extent) touched(unit int64) (first, end int64) {
	return e.Offset / unit, (e.End() + unit - 1) / unit
}
