package reduce

import (
	"context"
	"math"

	"golang.org/x/sync/semaphore"

	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/history"
)

// A Budget is the memory of one end of a handoff, in bytes. 512 MiB of it are for queues, garbage and the rest of
// the program, which do not grow with the guest or the cores. The codecs and the history share the remainder.
type Budget int64

const (
	// LeastBudget has room for three of the largest TPAQ models.
	LeastBudget Budget = 1 << 30
	// noBudget is for a caller that sets none.
	noBudget Budget = math.MaxInt64
)

func (b Budget) shared() int64 { return int64(max(b, LeastBudget) - LeastBudget/2) }

// codecs is for the tables and buffers of all compressors together, or of all that unpack.
func (b Budget) codecs() int64 { return b.shared() / 4 * 3 }

// historyBlocks is how many of the latest blocks an encoder can find by their digests.
func (b Budget) historyBlocks() int64 { return b.shared() / 32 * 5 / history.BytesPerDigest }

// offsets is for an encoder's note of which block it last sent to each offset.
func (b Budget) offsets() int64 { return b.shared() / 32 * 3 }

// Compressors returns how many segments of a usual size can be packed at once in a mode.
func (b Budget) Compressors(mode Mode) int {
	const usual = 3 << 19
	var dictionary int64
	if mode.Delta == Similar {
		dictionary = usual
	}
	need := codec.DemandOf(mode.Codec, mode.Level, dictionary, usual).Size()
	return int(max(1, b.codecs()/need))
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
func (u *Unpackers) Decoders() int { return codec.TPAQDecoders(u.size) }

// Decoders returns how many segments in a TPAQ mode this host can unpack at once, if it has the memory.
func Decoders() int { return codec.TPAQDecoders(math.MaxInt64) }

func (u *Unpackers) unpack(ctx context.Context, f *frame, dictionary []byte, buffer *[]byte) ([]byte, error) {
	need := codec.MemoryToUnpack(f.Mode.Codec, f.packed, int64(len(dictionary)), int64(f.PlainSize))
	need = min(need, u.size)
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
