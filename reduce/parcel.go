package reduce

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const (
	parcelBlocks = 512
	// These 32 MiB let 200 MB/s through at a round trip of 150 ms. Encoders that share cores
	// divide them, down to leastParcels each.
	maxParcels, leastParcels = 16, 4
	// A parcel that is not full waits this long for more.
	gatherFor = 10 * time.Millisecond
)

// A parcel is a copy of some writes, which wait for the decoder's answers.
type parcel struct {
	blocks []examined
	room   *parcelRoom
	free   []byte
	opened time.Time
	// asked are the blocks of its latest question.
	asked []*examined
}

type parcelRoom struct {
	blocks [parcelBlocks]examined
	data   [parcelBlocks * BlockSize]byte
}

var spareRooms = sync.Pool{New: func() any { return new(parcelRoom) }}

func newParcel() *parcel {
	room, _ := spareRooms.Get().(*parcelRoom)
	return &parcel{room: room, blocks: room.blocks[:0], free: room.data[:], opened: time.Now()}
}

func (p *parcel) add(b examined) {
	if b.op == opZero {
		b.data = nil
		if n := len(p.blocks); n > 0 && p.blocks[n-1].extend(b.record) {
			return
		}
	}
	size := copy(p.free, b.data)
	b.data, p.free = p.free[:size], p.free[size:]
	p.blocks = append(p.blocks, b)
}

// A parcelQueue packs writes into parcels, and bounds how many are under way.
type parcelQueue struct {
	ctx      context.Context
	encoders *atomic.Int64
	// posted has room for all parcels. It is never closed.
	posted chan *parcel

	mu       sync.Mutex
	changed  sync.Cond
	underWay []*parcel // oldest first
	open     *parcel   // the last of those, unless that has been posted
	retired  int
}

func (q *parcelQueue) start(ctx context.Context, encoders *atomic.Int64) {
	q.ctx, q.encoders = ctx, encoders
	q.posted = make(chan *parcel, maxParcels)
	q.changed.L = &q.mu
	context.AfterFunc(ctx, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.changed.Broadcast()
	})
}

// await is for a caller that holds q.mu.
func (q *parcelQueue) await(isReady func() bool) error {
	for q.ctx.Err() == nil && !isReady() {
		q.changed.Wait()
	}
	return context.Cause(q.ctx)
}

func (q *parcelQueue) hasRoom() bool {
	share := max(maxParcels/max(q.encoders.Load(), 1), leastParcels)
	return q.open != nil || int64(len(q.underWay)) < share
}

func (q *parcelQueue) add(batch []examined) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i := range batch {
		if err := q.await(q.hasRoom); err != nil {
			return err
		}
		if q.open == nil {
			q.openParcel()
		}
		q.open.add(batch[i])
		if len(q.open.blocks) == parcelBlocks || batch[i].op == opBarrier {
			q.post()
		}
	}
	return nil
}

func (q *parcelQueue) openParcel() {
	p := newParcel()
	q.open = p
	q.underWay = append(q.underWay, p)
	time.AfterFunc(gatherFor, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.open == p {
			q.post()
		}
	})
}

func (q *parcelQueue) post() {
	if q.open != nil {
		q.posted <- q.open
		q.open = nil
	}
}

func (q *parcelQueue) retireOldest() {
	q.mu.Lock()
	defer q.mu.Unlock()
	spareRooms.Put(q.underWay[0].room)
	q.underWay[0] = nil
	q.underWay = q.underWay[1:]
	q.retired++
	q.changed.Broadcast()
}

// drain waits until all that has been added so far has been handed on.
func (q *parcelQueue) drain() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.post()
	end := q.retired + len(q.underWay)
	return q.await(func() bool { return q.retired >= end })
}

func (q *parcelQueue) lag() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.underWay) == 0 {
		return 0
	}
	return time.Since(q.underWay[0].opened)
}
