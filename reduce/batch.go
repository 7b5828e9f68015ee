package reduce

import (
	"sync"
	"time"

	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/format"
)

const (
	batchBlocks = 512
	// These 32 MiB let 200 MB/s through at a round trip of 150 ms. Encoders that share cores
	// divide them, down to leastBatches each.
	maxBatches, leastBatches = 16, 4
	// A batch that is not full waits this long for more.
	gatherFor = 10 * time.Millisecond
)

// A batch is a copy of some writes, which wait for the decoder's replies.
type batch struct {
	blocks []examined
	memory *batchMemory
	free   []byte
	opened time.Time
	// queried are the blocks of its latest query.
	queried []*examined
}

type batchMemory struct {
	blocks [batchBlocks]examined
	data   [batchBlocks * BlockSize]byte
}

var spareBatchMemory = sync.Pool{New: func() any { return new(batchMemory) }}

func newBatch() *batch {
	memory, _ := spareBatchMemory.Get().(*batchMemory)
	return &batch{memory: memory, blocks: memory.blocks[:0], free: memory.data[:], opened: time.Now()}
}

func (b *batch) add(block examined) {
	if block.Op == format.OpZero {
		block.data = nil
		if n := len(b.blocks); n > 0 && b.blocks[n-1].Extend(block.Extent) {
			return
		}
	}
	size := copy(b.free, block.data)
	block.data = b.free[:size]
	b.free = b.free[size:]
	b.blocks = append(b.blocks, block)
}

// A batchQueue gathers writes into batches, and bounds how many are under way.
type batchQueue struct {
	pool *codec.Pool
	// posted has room for all batches. It is never closed.
	posted chan *batch

	monitor
	underWay []*batch // oldest first
	open     *batch   // the last of those, unless that has been posted
	retired  int
}

func (q *batchQueue) hasRoom() bool {
	share := max(maxBatches/max(q.pool.Encoders(), 1), leastBatches)
	return q.open != nil || int64(len(q.underWay)) < share
}

func (q *batchQueue) add(blocks []examined) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i := range blocks {
		if err := q.await(q.hasRoom); err != nil {
			return err
		}
		if q.open == nil {
			q.openBatch()
		}
		q.open.add(blocks[i])
		if len(q.open.blocks) == batchBlocks || blocks[i].Op == format.OpBarrier {
			q.post()
		}
	}
	return nil
}

func (q *batchQueue) openBatch() {
	b := newBatch()
	q.open = b
	q.underWay = append(q.underWay, b)
	time.AfterFunc(gatherFor, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.open == b {
			q.post()
		}
	})
}

func (q *batchQueue) post() {
	if q.open != nil {
		q.posted <- q.open
		q.open = nil
	}
}

func (q *batchQueue) retireOldest() {
	q.mu.Lock()
	defer q.mu.Unlock()
	spareBatchMemory.Put(q.underWay[0].memory)
	q.underWay[0] = nil
	q.underWay = q.underWay[1:]
	q.retired++
	q.changed.Broadcast()
}

// drain waits until all that has been added so far has been handed on.
func (q *batchQueue) drain() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.post()
	end := q.retired + len(q.underWay)
	return q.await(func() bool { return q.retired >= end })
}

func (q *batchQueue) lag() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.underWay) == 0 {
		return 0
	}
	return time.Since(q.underWay[0].opened)
}
