package track

import (
	"iter"
	"math/bits"
	"sync/atomic"

	"handoff/storage/internal/extent"
)

// A dirtySummary has a bit for each region of a dirty map, which is set if the region may have
// fresh marks. With it, the time to find the changes follows their number and not the disk's size.
//
// The server sets the bit after the marks, and the daemon clears it before it takes them.
// A server of 0.1.0 keeps no summary.
type dirtySummary []atomic.Uint64

const (
	// A region is one page of the map, or 64 MiB of the disk.
	regionWords = 256
	summarySize = (dirtyMapSize/wordSize/regionWords + 63) / 64 * 8
)

func (s dirtySummary) mark(e extent.Extent) {
	for word, mask := range extent.Masks(extent.Units(e, regionWords*wordSpan)) {
		s[word].Or(mask)
	}
}

// regions yields those of the first count regions whose bits are set. With take, it clears the bits.
// Without a summary, it yields them all.
func (s dirtySummary) regions(count int64, take bool) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		for word, mask := range extent.Masks(0, count) {
			set := mask
			if s != nil {
				set &= s[word].Load()
				if take && set != 0 {
					s[word].And(^set)
				}
			}
			for ; set != 0; set &= set - 1 {
				if !yield(word*64 + int64(bits.TrailingZeros64(set))) {
					return
				}
			}
		}
	}
}
