package reduce

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A batch is hashed at once. Its writer waits for that, so a batch adds nothing to the queue.
	batchBlocks = 64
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
	record
	data   []byte
	digest Digest
	// These are for a block that takes up an offer.
	holder    Holder
	sameLines lineSet
	// traits are known only of a block that was new, in a Similar mode.
	traits    traits
	hasTraits bool
}

type traits struct {
	sketch          Sketch
	isRandom, isX86 bool
}

func (b *examined) learnTraits() {
	if b.hasTraits {
		return
	}
	b.traits = traits{sketch: SketchOf(b.data), isRandom: looksRandom(b.data), isX86: looksLikeX86(b.data)}
	b.hasTraits = true
}

// Write implements Sink.
func (e *Encoder) Write(space Space, offset int64, data []byte) error {
	return e.write(record{space: space}, cutIntoBlocks(offset, data))
}

// WriteBlocks is Write for blocks that do not lie together. Given many, it uses several cores.
func (e *Encoder) WriteBlocks(space Space, blocks []Block) error {
	return e.write(record{space: space}, blocks)
}

// Hint sends blocks that are likely to be written soon. They only fill the history,
// and the decoder's sink never sees them.
func (e *Encoder) Hint(space Space, offset int64, data []byte) error {
	return e.write(record{space: space, hint: true}, cutIntoBlocks(offset, data))
}

func cutIntoBlocks(offset int64, data []byte) []Block {
	blocks := make([]Block, 0, (len(data)+BlockSize-1)/BlockSize)
	for piece := range slices.Chunk(data, BlockSize) {
		blocks = append(blocks, Block{offset, piece})
		offset += BlockSize
	}
	return blocks
}

var spareBatches = sync.Pool{New: func() any { return new([batchBlocks]examined) }}

// write takes the space of all the blocks, and whether they are hints, from kind.
func (e *Encoder) write(kind record, blocks []Block) error {
	room, _ := spareBatches.Get().(*[batchBlocks]examined)
	defer spareBatches.Put(room)
	for part := range slices.Chunk(blocks, batchBlocks) {
		tuning := e.tuning.Load()
		if kind.hint && tuning.SkipHistory {
			return context.Cause(e.ctx)
		}
		batch := room[:len(part)]
		for i, block := range part {
			batch[i] = examined{record: kind, data: block.Data}
			batch[i].offset = block.Offset
			batch[i].length = int64(len(block.Data))
		}
		e.inParallel(batch, tuning.hashesBlocks(), func(b *examined) { e.examine(b, tuning) })
		if err := e.pass(batch...); err != nil {
			return err
		}
	}
	return nil
}

// inParallel does not wait for a helper that has not begun, since no core may be free for it.
func (e *Encoder) inParallel(batch []examined, isWorthHelpers bool, do func(*examined)) {
	var next atomic.Int64
	var unfinished sync.WaitGroup
	unfinished.Add(len(batch))
	work := func() {
		began := time.Now()
		for i := next.Add(1) - 1; i < int64(len(batch)); i = next.Add(1) - 1 {
			do(&batch[i])
			unfinished.Done()
		}
		e.meter.hashing.Add(int64(time.Since(began)))
	}
	if isWorthHelpers {
		for range min(e.cores.Count(), len(batch)/blocksPerHelper) - 1 {
			go work()
		}
	}
	work()
	unfinished.Wait()
}

func (e *Encoder) examine(b *examined, tuning *Tuning) {
	if IsZero(b.data) {
		b.op = opZero
		return
	}
	if len(b.data) < BlockSize || !tuning.hashesBlocks() {
		b.op = opFragment
		return
	}
	b.digest = Sum(b.data)
	// A block that the decoder turns out to have may need no sketch.
	if !e.findInBases(&b.record, b.digest) && !e.isAsking.Load() {
		e.sketch(b, tuning)
	}
}

func (e *Encoder) sketch(b *examined, tuning *Tuning) {
	if b.isNew() && tuning.Mode.Delta == Similar && !tuning.SkipHistory && !e.history.has(b.digest) {
		b.learnTraits()
	}
}

func (e *Encoder) findInBases(r *record, digest Digest) bool {
	for i, base := range e.common.Bases {
		if block, ok := base.Find(digest); ok {
			r.op = opBase
			r.base = uint8(i)
			r.from = block
			return true
		}
	}
	return false
}
