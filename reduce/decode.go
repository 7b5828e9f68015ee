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

	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/format"
	"handoff/reduce/internal/history"
	"handoff/reduce/internal/lookup"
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
	common    Common
	history   *history.Blocks
	sink      Sink
	lookups   lookupServer
	unpackers *Unpackers

	// spare has a set of buffers for each segment that may be under way. It is never closed.
	spare chan *buffers
	// buffered is the size of all sets. It belongs to stage 1.
	buffered int64
	// stopFor ends the monitor's context, which ends with Decode or makes it end.
	stopFor context.CancelCauseFunc
	// working counts the goroutines that use the bases, the dedup sources or the history.
	working sync.WaitGroup

	monitor
	// These count the segments that have passed a stage.
	joined, delivered uint64
	// next is the history's number for the next new block.
	next int64
}

// maxBuffered holds codec.MaxDecoding usual segments, or five of the largest.
const maxBuffered = 192 << 20

var errStopped = errors.New("the decoder has stopped")

// Decode gives sink the writes that an encoder was given, until the wire ends
// between two segments or something fails. After a failure, close the wire.
func Decode(wire Wire, common Common, file Spill, sink Sink) error {
	if common.HistoryBlocks < 1 || common.HistoryBlocks > LargestHistory {
		return fmt.Errorf("a history of %d blocks is outside 1 to %d", common.HistoryBlocks, LargestHistory)
	}
	underWay := min(runtime.GOMAXPROCS(0)+1, codec.MaxDecoding)
	ctx, stopFor := context.WithCancelCause(context.Background())
	d := &decoder{
		stopFor:   stopFor,
		wire:      wire,
		common:    common,
		history:   history.NewBlocks(file, common.HistoryBlocks),
		sink:      sink,
		lookups:   lookupServer{sources: common.Library},
		spare:     make(chan *buffers, underWay),
		unpackers: cmp.Or(common.Unpackers, NewUnpackers(noBudget)),
	}
	d.start(ctx)
	for range underWay {
		d.spare <- &buffers{}
	}
	// Neither is closed: a segment with an error is the last. Both have room for all that are under way.
	read, joined := make(chan *incomingSegment, underWay), make(chan *incomingSegment, underWay)
	defer d.stop()
	if wires := common.Questions; wires != nil {
		go d.serveLookups(wires.Tags, lookup.ShortHashes, d.lookups.findShortHashes)
		if wires.Outlines != nil {
			go d.serveLookups(wires.Outlines, lookup.MinHashes, d.lookups.findMinHashes)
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
	d.change(func() { d.stopFor(errStopped) }) // With the lock held, so that no work begins afterwards.
	d.working.Wait()
}

// beginWork adds one to working, unless the decoder has stopped.
func (d *decoder) beginWork() (hasBegun bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		return false
	}
	d.working.Add(1)
	return true
}

// readAll may outlast Decode, until the wire is closed.
func (d *decoder) readAll(read chan<- *incomingSegment) {
	for number := uint64(0); ; number++ {
		s := &incomingSegment{decoder: d, number: number, resolved: make(chan struct{})}
		select {
		case s.buffers = <-d.spare:
		case <-d.ctx.Done():
			return
		}
		frame, err := readFrame(d.wire.Segments, &s.body)
		if err == nil && !d.makeRoom(s.buffers, frame) {
			return
		}
		s.frame = frame
		s.err = err
		s.came = time.Now()
		if !d.beginWork() {
			return
		}
		go s.resolve()
		read <- s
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

func (d *decoder) joinAll(read <-chan *incomingSegment, joined chan<- *incomingSegment) {
	var lastDone time.Time
	for {
		var s *incomingSegment
		select {
		case s = <-read:
		case <-d.ctx.Done():
			return
		}
		select {
		case <-s.resolved:
		case <-d.ctx.Done():
			return
		}
		if s.err == nil {
			s.err = s.join()
		}
		s.took = s.delay(lastDone)
		lastDone = time.Now()
		failed := s.err != nil
		joined <- s
		if failed {
			return
		}
	}
}

// delay returns how much this segment has added to the time of decoding. The encoder is told it.
func (s *incomingSegment) delay(lastDone time.Time) time.Duration {
	took := min(time.Since(s.came), time.Since(lastDone))
	// Several TPAQ segments can be unpacked at once, so one that came alone counts only for its share.
	if s.err == nil && s.Mode.Codec == TPAQ {
		took = min(took, time.Since(s.came)/time.Duration(s.decoder.unpackers.Decoders()))
	}
	return max(0, took-s.waited)
}

func (d *decoder) deliverAll(joined <-chan *incomingSegment) error {
	for {
		var s *incomingSegment
		select {
		case s = <-joined:
		case <-d.ctx.Done():
			return context.Cause(d.ctx)
		}
		if s.err != nil {
			return s.err
		}
		d.keepNew(s.Mode, s.pieces)
		if err := d.deliver(s.pieces); err != nil {
			return err
		}
		if err := binary.Write(d.wire.Segments, binary.BigEndian, uint32(s.took.Microseconds())); err != nil {
			return err
		}
		d.change(func() { d.delivered++ })
		d.spare <- s.buffers
	}
}

func (d *decoder) keepNew(mode Mode, pieces []piece) {
	for _, p := range pieces {
		if d.common.Keep == nil || !p.IsNew() || p.Op == format.OpFoundToHistory {
			continue
		}
		for i := range p.Blocks() {
			d.common.Keep(mode, p.digests[i], p.data[i*BlockSize:][:BlockSize])
		}
	}
}

func (d *decoder) deliver(pieces []piece) (err error) {
	for i := 0; i < len(pieces) && err == nil; i++ {
		switch p := pieces[i]; {
		case p.IsReadAhead:
		case p.Op == format.OpZero:
			err = d.sink.Zero(p.Space, p.Offset, p.Length)
		case p.Op == format.OpBarrier:
			err = d.sink.Barrier(p.Space, Barrier(p.Offset))
		case p.Op == format.OpOpaque:
			err = d.sink.Opaque(p.Space, p.data)
		default:
			// Writes that follow on from each other lie together in the buffer too.
			for ; i+1 < len(pieces) && p.LeadsTo(pieces[i+1].Extent); i++ {
				p.Length += pieces[i+1].Length
			}
			err = d.sink.Write(p.Space, p.Offset, p.data[:p.Length])
		}
	}
	return err
}
