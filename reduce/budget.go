package reduce

import (
	"context"
	"math"

	"golang.org/x/sync/semaphore"
)

// A Budget is the memory of one end of a handoff, in bytes. Half of the least one is for queues, for the rest
// of the program and for garbage, none of which grows. All that could grow shares what is left.
type Budget int64

const (
	// LeastBudget has room for three of the largest models.
	LeastBudget Budget = 1 << 30
	// noBudget is for a caller that sets none.
	noBudget Budget = math.MaxInt64
)

func (b Budget) shared() int64 { return int64(max(b, LeastBudget) - LeastBudget/2) }

// codecs is for the tables and buffers of all compressors together, or of all that unpack.
func (b Budget) codecs() int64 { return b.shared() / 4 * 3 }

// historyBlocks is how many of the latest blocks an encoder can know again by their digests.
func (b Budget) historyBlocks() int64 { return b.shared() / 32 * 5 / bytesPerDigest }

// placeGroups is how many of those an encoder can keep.
func (b Budget) placeGroups() int64 { return b.shared() / 32 * 3 / bytesPerPlaceGroup }

// Compressors returns how many segments of a usual size can be packed at once in a mode.
func (b Budget) Compressors(mode Mode) int {
	const usual = 3 << 19
	var dictionary int64
	if mode.Delta == Similar {
		dictionary = usual
	}
	need := packingBuffers(dictionary, usual) + packingTables(mode, dictionary, usual)
	return int(max(1, b.codecs()/need))
}

// The sizes below are upper bounds, which TestCodecsKeepToTheirEstimates holds against what is allocated.

// packingBuffers is a core's own, in any mode.
func packingBuffers(dictionary, plain int64) int64 { return (dictionary + 2*plain) * 5 / 4 }

func packingTables(mode Mode, dictionary, plain int64) int64 {
	switch mode.Codec {
	case Zstd:
		tables := zstdTables[mode.Level]
		if dictionary > 0 {
			tables *= 2 // It keeps those of the dictionary apart.
		}
		return tables + zstdWindow + 2<<20 + 2*plain
	case Gzip:
		return 2<<20 + 4*plain
	case Bzip2:
		return 24<<20 + 4*plain
	case LZMA:
		return lzmaTables*(dictionary+plain) + 8<<20
	case TPAQ:
		return tpaqLevels[mode.Level].memoryFor(dictionary, plain)
	}
	return 0
}

// unpackingTables goes by the segment alone, which may be of any peer's making.
func unpackingTables(f *frame, dictionary int64) int64 {
	plain := int64(f.PlainSize)
	switch f.Mode.Codec {
	case Zstd, Gzip:
		return 2 << 20
	case Bzip2:
		return 12 << 20
	case LZMA:
		return 4*(dictionary+plain) + 1<<20
	case TPAQ:
		return tpaqLevelOf(f.packed).memoryFor(dictionary, plain)
	}
	return 0
}

// Unpackers is the memory in which decoders take turns to unpack. Sharing it bounds that however many run.
type Unpackers struct {
	size   int64
	memory *semaphore.Weighted
}

// NewUnpackers returns those that a budget has room for.
func NewUnpackers(budget Budget) *Unpackers {
	return &Unpackers{size: budget.codecs(), memory: semaphore.NewWeighted(budget.codecs())}
}

// Decoders returns how many segments in a TPAQ mode they unpack at once.
func (u *Unpackers) Decoders() int {
	const usual = 1 << 20
	return int(min(int64(Decoders()), u.size/tpaqLevels[len(tpaqLevels)-1].memoryFor(usual, usual)))
}

func (u *Unpackers) unpack(ctx context.Context, f *frame, dictionary []byte, buffer *[]byte) ([]byte, error) {
	need := min(unpackingTables(f, int64(len(dictionary))), u.size)
	// A mode without tables does not wait behind those that have some.
	if need == 0 {
		return f.unpack(dictionary, buffer)
	}
	if u.memory.Acquire(ctx, need) != nil {
		return nil, context.Cause(ctx)
	}
	defer u.memory.Release(need)
	return f.unpack(dictionary, buffer)
}
