package reduce

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"
	"time"
)

// A segment passes four stages, and the sink sees none of it before the last:
//
//  1. read     (sequential)
//  2. resolve  (parallel: it is unpacked, filled from bases and hashed; see resolve.go)
//  3. join     (sequential: owns the history, and verifies the segment)
//  4. deliver  (sequential)
//
// Stage 2 waits for stage 3 of an earlier segment only if its dictionary has that one's blocks.
type decoder struct {
	wire      Wire
	bases     []Base
	history   *blockHistory
	sink      Sink
	keep      func(Mode, Digest, []byte)
	answers   answerer
	unpackers *Unpackers

	// spare has a set of buffers for each segment that may be under way. It is never closed.
	spare chan *buffers
	// buffered is the size of all sets. It belongs to stage 1.
	buffered int64
	// ctx ends with Decode, or makes it end.
	ctx     context.Context
	stopFor context.CancelCauseFunc
	// working counts the goroutines that use the bases, the library or the history.
	working sync.WaitGroup

	mu      sync.Mutex
	changed sync.Cond
	// These count the segments that have passed a stage.
	joined, delivered uint64
	// next is the history's number for the next new block.
	next       int64
	hasStopped bool
}

const (
	// More segments than this are never in flight, unless they are small.
	maxDecoding = maxUnacknowledged / maxContent
	// maxBuffered holds that many usual segments, or five of the largest.
	maxBuffered = 192 << 20
)

var errStopped = errors.New("the decoder has stopped")

// Decode gives sink the writes that an encoder was given, until the wire ends
// between two segments or something fails. After a failure, close the wire.
func Decode(wire Wire, common Common, spill Spill, sink Sink) error {
	if common.HistoryBlocks < 1 || common.HistoryBlocks > LargestHistory {
		return fmt.Errorf("a history of %d blocks is outside 1 to %d", common.HistoryBlocks, LargestHistory)
	}
	underWay := min(runtime.GOMAXPROCS(0)+1, maxDecoding)
	d := &decoder{
		wire: wire, bases: common.Bases, history: newBlockHistory(spill, common.HistoryBlocks), sink: sink, keep: common.Keep,
		spare: make(chan *buffers, underWay), answers: answerer{library: common.Library},
		unpackers: cmp.Or(common.Unpackers, NewUnpackers(noBudget)),
	}
	d.ctx, d.stopFor = context.WithCancelCause(context.Background())
	d.changed.L = &d.mu
	for range underWay {
		d.spare <- &buffers{}
	}
	// Neither is closed: a segment with an error is the last. Both have room for all that are under way.
	read, joined := make(chan *arrival, underWay), make(chan *arrival, underWay)
	defer d.stop()
	if questions := common.Questions; questions != nil {
		go d.serveQuestions(questions.Tags, aboutTags, d.answers.answerTags)
		if questions.Outlines != nil {
			go d.serveQuestions(questions.Outlines, aboutOutlines, d.answers.answerOutlines)
		}
	}
	go d.readAll(read)
	d.working.Go(func() { d.joinAll(read, joined) })
	if err := d.deliverAll(joined); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (d *decoder) stop() {
	d.change(func() { d.hasStopped = true })
	d.stopFor(errStopped)
	d.working.Wait()
}

// beginWork adds one to working, unless the decoder has stopped.
func (d *decoder) beginWork() (hasBegun bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.hasStopped {
		d.working.Add(1)
	}
	return !d.hasStopped
}

func (d *decoder) change(change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
	d.changed.Broadcast()
}

func (d *decoder) await(isReady func() bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for !d.hasStopped && !isReady() {
		d.changed.Wait()
	}
	if d.hasStopped {
		return errStopped
	}
	return nil
}

// readAll may outlast Decode, until the wire is closed.
func (d *decoder) readAll(read chan<- *arrival) {
	for number := uint64(0); ; number++ {
		a := &arrival{decoder: d, number: number, resolved: make(chan struct{})}
		select {
		case a.buffers = <-d.spare:
		case <-d.ctx.Done():
			return
		}
		frame, err := readFrame(d.wire.Segments, &a.body)
		if err == nil && !d.makeRoom(a.buffers, frame) {
			return
		}
		a.frame, a.err, a.came = frame, err, time.Now()
		d.change(func() {
			if !d.hasStopped {
				d.working.Go(a.resolve)
			}
		})
		read <- a
		if err != nil {
			return
		}
	}
}

// makeRoom gives up other sets of buffers for good, if this one has to grow too much for a frame. It
// reports false if the decoder stops first.
func (d *decoder) makeRoom(b *buffers, f *frame) bool {
	size := b.sizeFor(f)
	d.buffered += size - b.counted
	b.counted = size
	for d.buffered > maxBuffered {
		select {
		case other := <-d.spare:
			d.buffered -= other.counted
		case <-d.ctx.Done():
			return false
		}
	}
	return true
}

func (d *decoder) joinAll(read <-chan *arrival, joined chan<- *arrival) {
	var lastDone time.Time
	for {
		var a *arrival
		select {
		case a = <-read:
		case <-d.ctx.Done():
			return
		}
		select {
		case <-a.resolved:
		case <-d.ctx.Done():
			return
		}
		if a.err == nil {
			a.err = a.join()
		}
		a.took = a.delay(lastDone)
		lastDone = time.Now()
		failed := a.err != nil
		joined <- a
		if failed {
			return
		}
	}
}

// delay is how much longer decoding took for this segment's sake, which the encoder is told.
func (a *arrival) delay(lastDone time.Time) time.Duration {
	took := min(time.Since(a.came), time.Since(lastDone))
	// A segment that had the cores to itself could have shared them.
	if a.err == nil && a.Mode.Codec == TPAQ {
		took = min(took, time.Since(a.came)/time.Duration(a.decoder.unpackers.Decoders()))
	}
	return max(0, took-a.waited)
}

func (d *decoder) deliverAll(joined <-chan *arrival) error {
	for {
		var a *arrival
		select {
		case a = <-joined:
		case <-d.ctx.Done():
			return context.Cause(d.ctx)
		}
		if a.err != nil {
			return a.err
		}
		d.keepNew(a.Mode, a.pieces)
		if err := d.deliver(a.pieces); err != nil {
			return err
		}
		if err := binary.Write(d.wire.Segments, binary.BigEndian, uint32(a.took.Microseconds())); err != nil {
			return err
		}
		d.change(func() { d.delivered++ })
		d.spare <- a.buffers
	}
}

func (d *decoder) keepNew(mode Mode, pieces []piece) {
	for _, p := range pieces {
		if d.keep == nil || !p.isNew() || p.op == opBorrowed {
			continue
		}
		for i := range p.blocks() {
			d.keep(mode, p.digests[i], p.data[i*BlockSize:][:BlockSize])
		}
	}
}

func (d *decoder) deliver(pieces []piece) (err error) {
	for i := 0; i < len(pieces) && err == nil; i++ {
		switch p := pieces[i]; {
		case p.hint:
		case p.op == opZero:
			err = d.sink.Zero(p.space, p.offset, p.length)
		case p.op == opBarrier:
			err = d.sink.Barrier(p.space, Barrier(p.offset))
		case p.op == opOpaque:
			err = d.sink.Opaque(p.space, p.data)
		default:
			// Writes that follow on from each other lie together in the buffer too.
			for ; i+1 < len(pieces) && p.leadsTo(pieces[i+1].record); i++ {
				p.length += pieces[i+1].length
			}
			err = d.sink.Write(p.space, p.offset, p.data[:p.length])
		}
	}
	return err
}
