package extent

import (
	"iter"
	"maps"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"
)

// A Set holds block or sector numbers, whose size follows the number of its runs.
//
// It is cut into shards for two reasons. A large disk has more sectors than fit roaring's 32
// bits. And roaring searches for the end of a run without a limit, which a shard supplies.
// Once Add has been called, even reading it needs a lock if goroutines share it.
type Set map[int64]*shard

type shard struct {
	members *roaring.Bitmap
	// newest is a run that is not in members yet. Most writes follow on from the one before,
	// and extending this run is far cheaper than extending one of roaring's.
	newest span
}

// flush moves the newest run into members, and returns them.
func (s *shard) flush() *roaring.Bitmap {
	if s.newest != (span{}) {
		s.members.AddRange(s.newest.first, s.newest.end)
		s.newest = span{}
	}
	return s.members
}

const (
	shardSize  = 1 << 20
	shardWords = shardSize / 64
)

// A span is the part of a range that lies in one shard, counted from the shard's start.
type span struct{ first, end uint64 }

func spans(first, end int64) iter.Seq2[int64, span] {
	return func(yield func(int64, span) bool) {
		for at := first; at < end; {
			number := at / shardSize
			start := number * shardSize
			stop := min(end, start+shardSize)
			if !yield(number, span{uint64(at - start), uint64(stop - start)}) {
				return
			}
			at = stop
		}
	}
}

// SetOfWords makes a set from a plain bitmap. It asks for each word once, in order.
func SetOfWords(count int64, word func(int64) uint64) Set {
	b := Set{}
	buffer := make([]uint64, min(count, shardWords))
	for first := int64(0); first < count; first += shardWords {
		words := buffer[:min(count-first, shardWords)]
		var union uint64
		for i := range words {
			words[i] = word(first + int64(i))
			union |= words[i]
		}
		if union != 0 {
			b[first/shardWords] = &shard{members: roaring.FromDense(words, true)}
		}
	}
	return b
}

// Add adds the numbers from first up to end.
func (b Set) Add(first, end int64) {
	for number, part := range spans(first, end) {
		s := b[number]
		if s == nil {
			s = &shard{members: roaring.New()}
			b[number] = s
		}
		if part.first == s.newest.end {
			s.newest.end = part.end
			continue
		}
		s.members.AddRange(s.newest.first, s.newest.end)
		s.newest = part
	}
}

// Remove removes the numbers from first up to end.
func (b Set) Remove(first, end int64) {
	for number, part := range spans(first, end) {
		if s := b[number]; s != nil {
			s.flush().RemoveRange(part.first, part.end)
		}
	}
}

// HasAny reports whether a range has a member.
func (b Set) HasAny(first, end int64) bool { return b.NextMember(first, end) < end }

// NextMember returns the first member in a range, or the range's end.
func (b Set) NextMember(first, end int64) int64 {
	for number, part := range spans(first, end) {
		s := b[number]
		if s == nil {
			continue
		}
		if part.first < s.newest.end && s.newest.first < part.end {
			s.flush()
		}
		if found := s.members.NextValue(uint32(part.first)); found >= 0 {
			return min(end, number*shardSize+found)
		}
	}
	return end
}

// NextAbsent returns the first number in a range that is not a member, or the range's end.
func (b Set) NextAbsent(first, end int64) int64 {
	for number, part := range spans(first, end) {
		found := int64(part.first)
		if s := b[number]; s != nil {
			found = s.flush().NextAbsentValue(uint32(part.first))
		}
		if found < shardSize {
			return min(end, number*shardSize+found)
		}
	}
	return end
}

// Runs yields the first and the end of each run of members within a range.
func (b Set) Runs(first, end int64) iter.Seq2[int64, int64] {
	return func(yield func(int64, int64) bool) {
		for at := b.NextMember(first, end); at < end; {
			stop := b.NextAbsent(at, end)
			if !yield(at, stop) {
				return
			}
			at = b.NextMember(stop, end)
		}
	}
}

// Extents yields the runs of members as bytes, where each stands for unit of them.
func (b Set) Extents(unit int64) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		var pending Extent // It is held back, since it may go on in the next shard.
		for _, number := range slices.Sorted(maps.Keys(b)) {
			for first, end := range b[number].flush().Ranges() {
				run := Extent{(number*shardSize + int64(first)) * unit, (int64(end) - int64(first)) * unit}
				if run.Offset == pending.End() {
					pending.Length += run.Length
					continue
				}
				if pending.Length > 0 && !yield(pending) {
					return
				}
				pending = run
			}
		}
		if pending.Length > 0 {
			yield(pending)
		}
	}
}

// Masks yields the words that hold the numbers from first up to end, with the
// bits that stand for them.
func Masks(first, end int64) iter.Seq2[int64, uint64] {
	return func(yield func(int64, uint64) bool) {
		for at := first; at < end; at = at/64*64 + 64 {
			count := min(64-at%64, end-at)
			if !yield(at/64, ^uint64(0)>>(64-count)<<(at%64)) {
				return
			}
		}
	}
}
