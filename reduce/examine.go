package reduce

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/format"
	"handoff/reduce/internal/lookup"
	"handoff/reduce/internal/similar"
)

const (
	// So many blocks are hashed at once. Their writer waits for that, so they add nothing to the queue.
	examinedAtOnce = 64
	// Fewer blocks than this take less time than waking another core for them.
	blocksPerHelper = 8
)

// A Block is at most BlockSize bytes, and where they belong.
type Block struct {
	Offset int64
	Data   []byte
}

// An examined block has all that can be learned of it out of order.
type examined struct {
	format.Extent
	data   []byte
	digest Digest
	// These are for a block that a lookup has matched.
	sourceKind Holder
	sameLines  lookup.LineSet
	// traits are known only of a block that was new, in a Similar mode.
	traits    traits
	hasTraits bool
}

type traits struct {
	features        similar.Features
	isRandom, isX86 bool
}

func (b *examined) learnTraits() {
	if b.hasTraits {
		return
	}
	b.traits = traits{
		features: similar.FeaturesOf(b.data),
		isRandom: similar.LooksRandom(b.data),
		isX86:    codec.LooksLikeX86(b.data),
	}
	b.hasTraits = true
}

// Write implements Sink.
func (e *Encoder) Write(space Space, offset int64, data []byte) error {
	return e.write(format.Extent{Space: space}, cutIntoBlocks(offset, data))
}

// WriteBlocks is Write for blocks that do not lie together. Given many, it uses several cores.
func (e *Encoder) WriteBlocks(space Space, blocks []Block) error {
	return e.write(format.Extent{Space: space}, blocks)
}

// Hint sends blocks that were read ahead, and are likely to be written soon. They only fill the history,
// and the decoder's sink never sees them.
func (e *Encoder) Hint(space Space, offset int64, data []byte) error {
	return e.write(format.Extent{Space: space, IsReadAhead: true}, cutIntoBlocks(offset, data))
}

func cutIntoBlocks(offset int64, data []byte) []Block {
	blocks := make([]Block, 0, (len(data)+BlockSize-1)/BlockSize)
	for piece := range slices.Chunk(data, BlockSize) {
		blocks = append(blocks, Block{offset, piece})
		offset += BlockSize
	}
	return blocks
}

var spareExamined = sync.Pool{New: func() any { return new([examinedAtOnce]examined) }}

// write takes the space of all the blocks, and whether they were read ahead, from kind.
func (e *Encoder) write(kind format.Extent, blocks []Block) error {
	room, _ := spareExamined.Get().(*[examinedAtOnce]examined)
	defer spareExamined.Put(room)
	for part := range slices.Chunk(blocks, examinedAtOnce) {
		tuning := e.tuning.Load()
		if kind.IsReadAhead && tuning.SkipHistory {
			return context.Cause(e.ctx)
		}
		some := room[:len(part)]
		for i, block := range part {
			some[i] = examined{Extent: kind, data: block.Data}
			some[i].Offset = block.Offset
			some[i].Length = int64(len(block.Data))
		}
		e.inParallel(some, tuning.hashesBlocks(), func(b *examined) { e.examine(b, tuning) })
		if err := e.pass(some...); err != nil {
			return err
		}
	}
	return nil
}

// inParallel does not wait for a helper that has not begun, since no core may be free for it.
func (e *Encoder) inParallel(blocks []examined, isWorthHelpers bool, do func(*examined)) {
	var next atomic.Int64
	var unfinished sync.WaitGroup
	unfinished.Add(len(blocks))
	work := func() {
		began := time.Now()
		for i := next.Add(1) - 1; i < int64(len(blocks)); i = next.Add(1) - 1 {
			do(&blocks[i])
			unfinished.Done()
		}
		e.meter.hashing.Add(int64(time.Since(began)))
	}
	if isWorthHelpers {
		for range min(e.cores.Count(), len(blocks)/blocksPerHelper) - 1 {
			go work()
		}
	}
	work()
	unfinished.Wait()
}

func (e *Encoder) examine(b *examined, tuning *Tuning) {
	if IsZero(b.data) {
		b.Op = format.OpZero
		return
	}
	if len(b.data) < BlockSize || !tuning.hashesBlocks() {
		b.Op = format.OpFragment
		return
	}
	b.digest = Sum(b.data)
	// A block that the decoder turns out to have may need no features.
	if !e.findInBases(&b.Extent, b.digest) && !e.isLookingUp.Load() {
		e.learnTraitsIfNew(b, tuning)
	}
}

func (e *Encoder) learnTraitsIfNew(b *examined, tuning *Tuning) {
	if b.IsNew() && tuning.Mode.Delta == Similar && !tuning.SkipHistory && !e.history.Has(b.digest) {
		b.learnTraits()
	}
}

func (e *Encoder) findInBases(r *format.Extent, digest Digest) bool {
	for i, base := range e.common.Bases {
		if block, ok := base.Find(digest); ok {
			r.Op = format.OpBase
			r.Base = uint8(i)
			r.From = block
			return true
		}
	}
	return false
}
