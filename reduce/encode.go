package reduce

import (
	"cmp"
	"context"
	"encoding/binary"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// A block passes five stages:
//
//  1. examine  (parallel: it is hashed, sought in bases and sketched; see examine.go)
//  2. dedup    (sequential: owns the history, and finds similar blocks)
//  3. compress (parallel, one segment a core; deltas too)
//  4. emit     (sequential, in the order of stage 2)
//  5. retire   (sequential, as the decoder acknowledges)
//
// Between the first two, the encoder may ask the decoder what it has; see ask.go.
//
// What waits in these stages when the guest stops is downtime. So a writer blocks
// while each core has a segment's worth of new bytes, or the wire has its queue.
const (
	// MaxSegment limits Tuning.SegmentSize.
	MaxSegment = maxContent
	// maxUnacknowledged bounds the content between stages 2 and 5. Encoders that share
	// cores divide it among them.
	maxUnacknowledged = 16 * maxContent
	// maxFromBases bounds the blocks of bases in those segments' dictionaries, which are kept for repairs.
	maxFromBases = 16 * maxContent
	// A part-filled segment waits no longer than this beside an idle wire.
	idleCheck = 5 * time.Millisecond
)

// An Encoder is a Sink that sends what it is given as segments. Several
// goroutines may write to it at once, while Run runs.
type Encoder struct {
	wire     Wire
	common   Common
	cores    *Cores
	ctx      context.Context
	cancel   context.CancelCauseFunc
	tuning   atomic.Pointer[Tuning]
	meter    meter
	inFlight flight
	// asker is nil if the encoder never asks.
	asker    *asker
	isAsking atomic.Bool
	// fillSegments means that nobody waits on the wire, so no segment is sealed early for an idle one.
	fillSegments bool

	mu      sync.Mutex
	history digestHistory
	similar similarityIndex
	open    *segment
	// limit is nil unless LimitNew has been called.
	limit *newLimit
	// alongside has the first literal of the latest segments, as many as the decoder unpacks at once.
	alongside []int64
}

// NewEncoder returns an encoder that works until ctx ends. It keeps blocks in spill
// only while a Similar mode is in use.
func NewEncoder(ctx context.Context, wire Wire, common Common, spill Spill, cores *Cores, tuning Tuning) *Encoder {
	e := &Encoder{
		wire: wire, common: common, cores: cores, open: newSegment(0),
		history: digestHistory{capacity: min(common.HistoryBlocks, cores.budget.historyBlocks()), slots: map[uint32]uint32{}},
		similar: similarityIndex{
			bases: common.Bases, content: newBlockHistory(spill, common.HistoryBlocks), places: newPlaceMap(cores.budget.placeGroups()),
		},
	}
	e.Tune(tuning)
	e.ctx, e.cancel = context.WithCancelCause(ctx)
	e.inFlight.start(e.ctx)
	if common.Questions != nil {
		e.asker = newAsker(e, *common.Questions)
		e.isAsking.Store(true)
	}
	return e
}

// Run moves segments until the context ends or the wire fails. It returns once
// reads from the wire fail too, and then no longer uses the bases or the spill.
func (e *Encoder) Run() error {
	defer e.cores.join()()
	stages := []func() error{e.sealWhenIdle, e.emit, e.retire, e.serveRepairs}
	if e.asker != nil {
		stages = append(stages, e.asker.stages()...)
	}
	var running errgroup.Group
	for _, stage := range stages {
		running.Go(func() error {
			e.cancel(stage())
			return context.Cause(e.ctx)
		})
	}
	defer e.inFlight.awaitPacking()
	return running.Wait()
}

// Tune takes effect from the next segment.
func (e *Encoder) Tune(tuning Tuning) { e.tuning.Store(&tuning) }

// StopAsking is for when writes can no longer wait for a round trip.
func (e *Encoder) StopAsking() { e.isAsking.Store(false) }

// HistoryBlocks returns how many of the latest new blocks it knows again. The budget may make that
// fewer than the decoder keeps.
func (e *Encoder) HistoryBlocks() int64 { return e.history.capacity }

// Stats returns the totals so far.
func (e *Encoder) Stats() Stats { return e.meter.read() }

// Load reports whether the cores have work, and whether the wire has half its queue.
func (e *Encoder) Load() (coresBusy, wireFed bool) {
	unpacked, queued := e.inFlight.backlog()
	tuning := e.tuning.Load()
	return unpacked >= tuning.SegmentSize, queued > tuning.Queue/2
}

// Lag returns the age of the oldest segment or question that the decoder has not answered.
func (e *Encoder) Lag() time.Duration {
	if e.asker == nil {
		return e.inFlight.lag()
	}
	return max(e.inFlight.lag(), e.asker.parcels.lag())
}

func (e *Encoder) hasRoom(unpacked, queued, content int64) bool {
	tuning := e.tuning.Load()
	share := max(maxUnacknowledged/max(e.cores.encoders.Load(), 1), 2*maxContent)
	compressors := min(e.cores.Count(), cmp.Or(tuning.Compressors, math.MaxInt))
	return content <= share && unpacked <= int64(compressors)*tuning.SegmentSize && queued <= tuning.Queue
}

// Zero implements Sink.
func (e *Encoder) Zero(space Space, offset, length int64) error {
	if length == 0 {
		return nil
	}
	return e.pass(examined{record: record{op: opZero, space: space, offset: offset, length: length}})
}

// Opaque implements Sink.
func (e *Encoder) Opaque(space Space, data []byte) error {
	for piece := range slices.Chunk(data, BlockSize) {
		if err := e.pass(examined{record: record{op: opOpaque, space: space, length: int64(len(piece))}, data: piece}); err != nil {
			return err
		}
	}
	return nil
}

// Barrier implements Sink. Someone waits for a barrier, so it ends its segment.
func (e *Encoder) Barrier(space Space, barrier Barrier) error {
	return e.pass(examined{record: record{op: opBarrier, space: space, offset: int64(barrier)}})
}

// Sync waits until the decoder has verified and applied all written so far.
func (e *Encoder) Sync() error {
	if err := e.awaitAnswers(); err != nil {
		return err
	}
	e.mu.Lock()
	err := e.seal()
	e.mu.Unlock()
	if newest := e.inFlight.newest(); err == nil && newest != nil {
		e.meter.update(func(s *Stats) { s.Syncs++ })
		select {
		case <-newest.applied:
		case <-e.ctx.Done():
			return context.Cause(e.ctx)
		}
	}
	return err
}

func (e *Encoder) awaitAnswers() error {
	if e.asker == nil {
		return nil
	}
	return e.asker.parcels.drain()
}

// pass takes examined blocks to stage 2, behind any that still wait for answers.
func (e *Encoder) pass(batch ...examined) error {
	if e.isAsking.Load() {
		return e.asker.parcels.add(batch)
	}
	if err := e.awaitAnswers(); err != nil {
		return err
	}
	return e.addAll(batch)
}

func (e *Encoder) addAll(batch []examined) error {
	for i := range batch {
		if err := e.add(&batch[i]); err != nil {
			return err
		}
	}
	return nil
}

// add takes at most one block. Locking for each keeps writers' shares equal.
func (e *Encoder) add(b *examined) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	s, tuning := e.open, e.tuning.Load()
	if len(s.records) == 0 {
		s.mode = tuning.Mode
	}
	b.fit(s.mode, tuning)
	if !e.admit(b) {
		return context.Cause(e.ctx)
	}
	if b.isNew() {
		e.dedup(b)
	}
	if b.hint && !b.isNew() {
		return context.Cause(e.ctx)
	}
	s.add(b)
	// The table keeps room for a record a block, since deltas may split every run into its blocks.
	tableIsFull := len(s.records) >= maxRecords-maxContent/BlockSize
	isFull := s.newBytes >= tuning.SegmentSize || s.content > maxContent-BlockSize
	if b.op == opBarrier || isFull || tableIsFull {
		return e.seal()
	}
	return context.Cause(e.ctx)
}

// fit gives up what the segment's mode or the tuning has no use for.
func (b *examined) fit(mode Mode, tuning *Tuning) {
	if b.op == opBorrowed && (mode.Delta != Similar || tuning.SkipHistory) {
		b.op = opHeld
	}
	if b.op == opPatched && !mode.takesPatches() {
		b.op = opLiteral
	}
	if b.op == opLiteral && tuning.SkipHistory {
		b.op = opFragment
	}
}

func (e *Encoder) dedup(b *examined) {
	number, isKnown := e.history.findOrAdd(b.digest)
	if isKnown {
		b.op, b.from = opHistory, number
		return
	}
	if b.op == opLiteral && e.common.Sending != nil {
		e.common.Sending(b.space, b.digest)
	}
	if e.open.mode.Delta != Similar {
		return
	}
	b.learnTraits()
	if b.op == opBorrowed {
		e.similar.remember(b, number)
		return
	}
	switch votes := e.similar.note(e.open, b, number); {
	case b.op == opPatched:
	case votes == 0 && b.traits.isRandom:
		b.op = opStored
	// Rewriting a block would hide how much it has in common with a close match.
	case votes < closeMatch && b.traits.isX86:
		b.op = opX86
	}
}

// seal passes the open segment on. The caller holds e.mu.
func (e *Encoder) seal() error {
	s := e.open
	if len(s.records) == 0 {
		return context.Cause(e.ctx)
	}
	e.similar.flush()
	e.alongside = append(e.alongside, s.firstLiteral)
	e.alongside = e.alongside[max(0, len(e.alongside)-max(1, e.tuning.Load().Decoders)):]
	s.firstAlongside = e.alongside[0]
	s.settleDictionary()
	if !e.inFlight.admit(s, e.hasRoom) {
		return context.Cause(e.ctx)
	}
	e.open = newSegment(e.history.next)
	e.meter.countRecords(s.records, s.found)
	go e.compress(s)
	return nil
}

func (e *Encoder) sealWhenIdle() error {
	ticker := time.NewTicker(idleCheck)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-e.ctx.Done():
			return nil
		}
		if !e.fillSegments && e.inFlight.allEmitted() && e.mu.TryLock() {
			err := e.seal()
			e.mu.Unlock()
			if err != nil {
				return err
			}
		}
	}
}

func (e *Encoder) compress(s *segment) {
	var encoded []byte
	choose := func() demand {
		_, queued := e.inFlight.backlog()
		s.mode = e.tuning.Load().climb(s.mode, queued)
		return s.demand()
	}
	err := e.cores.use(e.ctx, choose, func(c *core) (err error) {
		var cost ModeStats
		encoded, cost, err = e.build(c, s)
		e.meter.addCost(s.mode, cost)
		return err
	})
	e.inFlight.packed(s, len(encoded))
	if err != nil {
		e.cancel(err)
		return
	}
	s.built.Store(true)
	s.frame <- encoded
}

func (e *Encoder) emit() error {
	for s := e.inFlight.nextToEmit(); s != nil; s = e.inFlight.nextToEmit() {
		select {
		case encoded := <-s.frame:
			// Counted first, as the acknowledgement may come before the write returns.
			e.meter.update(func(s *Stats) { s.Sent += int64(len(encoded)) })
			if _, err := e.wire.Segments.Write(encoded); err != nil {
				return err
			}
			e.inFlight.emitted(len(encoded))
			spareFrames.put(encoded)
		case <-e.ctx.Done():
			return nil
		}
	}
	return nil
}

// retire reads, for each segment, the microseconds that the decoder took over it.
func (e *Encoder) retire() error {
	for {
		var micros uint32
		if err := binary.Read(e.wire.Segments, binary.BigEndian, &micros); err != nil {
			return err
		}
		s, err := e.inFlight.retireOldest()
		if err != nil {
			return err
		}
		// The blocks that it only refers to take time too, but no less in a lighter mode.
		took := time.Duration(micros) * time.Microsecond * time.Duration(s.newBytes) / time.Duration(s.weight())
		e.meter.addCost(s.mode, ModeStats{Decoded: s.newBytes, DecodeTime: took})
		close(s.applied)
	}
}
