package extent

import (
	"iter"
	"maps"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"
)

// A Set holds block or sector numbers. The memory that it takes follows the number of its runs.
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
func (sh *shard) flush() *roaring.Bitmap {
	if sh.newest != (span{}) {
		sh.members.AddRange(sh.newest.first, sh.newest.end)
		sh.newest = span{}
	}
	return sh.members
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

// SetOfWords makes a set from a plain bitmap. It takes the bits of each word once, in order.
func SetOfWords[Word any](bitmap []Word, take func(*Word) uint64) Set {
	s, count := Set{}, int64(len(bitmap))
	buffer := make([]uint64, min(count, shardWords))
	for first := int64(0); first < count; first += shardWords {
		words := buffer[:min(count-first, shardWords)]
		var union uint64
		for i := range words {
			words[i] = take(&bitmap[first+int64(i)])
			union |= words[i]
		}
		if union != 0 {
			s[first/shardWords] = &shard{members: roaring.FromDense(words, true)}
		}
	}
	return s
}

// Add adds the numbers from first up to end.
func (s Set) Add(first, end int64) {
	for number, part := range spans(first, end) {
		sh := s[number]
		if sh == nil {
			sh = &shard{members: roaring.New()}
			s[number] = sh
		}
		if part.first == sh.newest.end {
			sh.newest.end = part.end
			continue
		}
		sh.members.AddRange(sh.newest.first, sh.newest.end)
		sh.newest = part
	}
}

// Remove removes the numbers from first up to end.
func (s Set) Remove(first, end int64) {
	for number, part := range spans(first, end) {
		if sh := s[number]; sh != nil {
			sh.flush().RemoveRange(part.first, part.end)
		}
	}
}

// HasAny reports whether a range has a member.
func (s Set) HasAny(first, end int64) bool { return s.NextMember(first, end) < end }

// NextMember returns the first member in a range, or the range's end.
func (s Set) NextMember(first, end int64) int64 {
	for number, part := range spans(first, end) {
		sh := s[number]
		if sh == nil {
			continue
		}
		if part.first < sh.newest.end && sh.newest.first < part.end {
			sh.flush()
		}
		if found := sh.members.NextValue(uint32(part.first)); found >= 0 {
			return min(end, number*shardSize+found)
		}
	}
	return end
}

// NextAbsent returns the first number in a range that is not a member, or the range's end.
func (s Set) NextAbsent(first, end int64) int64 {
	for number, part := range spans(first, end) {
		found := int64(part.first)
		if sh := s[number]; sh != nil {
			found = sh.flush().NextAbsentValue(uint32(part.first))
		}
		if found < shardSize {
			return min(end, number*shardSize+found)
		}
	}
	return end
}

// Runs yields the first and the end of each run of members within a range.
func (s Set) Runs(first, end int64) iter.Seq2[int64, int64] {
	return func(yield func(int64, int64) bool) {
		for at := s.NextMember(first, end); at < end; {
			stop := s.NextAbsent(at, end)
			if !yield(at, stop) {
				return
			}
			at = s.NextMember(stop, end)
		}
	}
}

// Extents yields the runs of members as bytes, where each stands for unit of them.
func (s Set) Extents(unit int64) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		var pending Extent // It is held back, since it may go on in the next shard.
		for _, number := range slices.Sorted(maps.Keys(s)) {
			for first, end := range s[number].flush().Ranges() {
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
