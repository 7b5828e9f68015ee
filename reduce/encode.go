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

	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/format"
	"handoff/reduce/internal/history"
	"handoff/reduce/internal/similar"
)

// A block passes five stages:
//
//  1. examine  (parallel: it is hashed, looked for in the bases, and its features are taken; see examine.go)
//  2. dedup    (sequential: owns the history, and finds similar blocks)
//  3. compress (parallel, one segment a core; deltas too)
//  4. emit     (sequential, in the order of stage 2)
//  5. retire   (sequential, as the decoder acknowledges)
//
// Between the first two, the encoder may look blocks up at the decoder; see lookup.go.
//
// What waits in these stages when the guest stops is downtime. So a writer blocks
// while each core has a segment's worth of new bytes, or the wire has its queue.
const (
	// MaxSegment limits Tuning.SegmentSize.
	MaxSegment = format.MaxContent
	// maxUnacknowledged bounds the content between stages 2 and 5. Encoders that share
	// cores divide it among them.
	maxUnacknowledged = codec.MaxDecoding * format.MaxContent
	// maxFromBases bounds the blocks of bases in those segments' dictionaries, which are kept for repairs.
	maxFromBases = 16 * format.MaxContent
	// A part-filled segment waits no longer than this beside an idle wire.
	idleCheck = 5 * time.Millisecond
)

// An Encoder is a Sink that sends what it is given as segments. Several
// goroutines may write to it at once, while Run runs.
type Encoder struct {
	wire   Wire
	common Common
	cores  *Cores
	ctx    context.Context
	cancel context.CancelCauseFunc
	tuning atomic.Pointer[Tuning]
	meter  meter
	// content has the history's blocks, as far as they were sent in a Similar mode.
	content  *history.Blocks
	inFlight inFlight
	// lookups is nil if the encoder makes none.
	lookups     *lookupClient
	isLookingUp atomic.Bool
	// fillSegments means that nobody waits on the wire, so no segment is sealed early for an idle one.
	fillSegments bool

	mu      sync.Mutex
	history *history.Digests
	similar *similar.Index
	open    *segment
	limit   newLimit
	// alongside has the first literal of the latest segments, as many as the decoder unpacks at once.
	alongside []int64
}

// NewEncoder returns an encoder that works until ctx ends. It keeps blocks in file
// only while a Similar mode is in use.
func NewEncoder(ctx context.Context, wire Wire, common Common, file Spill, cores *Cores, tuning Tuning) *Encoder {
	e := &Encoder{wire: wire, common: common, cores: cores, open: newSegment(0)}
	e.history = history.NewDigests(min(common.HistoryBlocks, cores.budget.historyBlocks()))
	e.content = history.NewBlocks(file, common.HistoryBlocks)
	var bases []similar.Base
	for _, base := range common.Bases {
		bases = append(bases, base)
	}
	e.similar = similar.NewIndex(bases, e.content, 2*maxUnacknowledged/BlockSize, cores.budget.offsets())
	e.Tune(tuning)
	e.ctx, e.cancel = context.WithCancelCause(ctx)
	e.inFlight.start(e.ctx)
	if common.Questions != nil {
		e.lookups = newLookupClient(e, *common.Questions)
		e.isLookingUp.Store(true)
	}
	return e
}

// Run moves segments until the context ends or the wire fails. It returns once
// reads from the wire fail too, and then no longer uses the bases or the history's file.
func (e *Encoder) Run() error {
	defer e.cores.pool.Join()()
	stages := []func() error{e.sealWhenIdle, e.emit, e.retire, e.serveRepairs}
	if e.lookups != nil {
		stages = append(stages, e.lookups.stages()...)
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

// StopAsking ends the lookups. Call it when writes can no longer wait for a round trip.
func (e *Encoder) StopAsking() { e.isLookingUp.Store(false) }

// HistoryBlocks returns how many of the latest new blocks it can refer to. The budget may make that
// fewer than the decoder keeps.
func (e *Encoder) HistoryBlocks() int64 { return e.history.Capacity() }

// Stats returns the totals so far.
func (e *Encoder) Stats() Stats { return e.meter.read() }

// Load reports whether the cores have work, and whether the wire has half its queue.
func (e *Encoder) Load() (coresBusy, wireFed bool) {
	unpacked, queued := e.inFlight.backlog()
	tuning := e.tuning.Load()
	return unpacked >= tuning.SegmentSize, queued > tuning.Queue/2
}

// Lag returns the age of the oldest segment or query that the decoder has not answered.
func (e *Encoder) Lag() time.Duration {
	if e.lookups == nil {
		return e.inFlight.lag()
	}
	return max(e.inFlight.lag(), e.lookups.batches.lag())
}

func (e *Encoder) hasRoom(unpacked, queued, content int64) bool {
	tuning := e.tuning.Load()
	share := max(maxUnacknowledged/max(e.cores.pool.Encoders(), 1), 2*format.MaxContent)
	compressors := min(e.cores.Count(), cmp.Or(tuning.Compressors, math.MaxInt))
	return content <= share && unpacked <= int64(compressors)*tuning.SegmentSize && queued <= tuning.Queue
}

// Zero implements Sink.
func (e *Encoder) Zero(space Space, offset, length int64) error {
	if length == 0 {
		return nil
	}
	return e.pass(examined{Extent: format.Extent{Op: format.OpZero, Space: space, Offset: offset, Length: length}})
}

// Opaque implements Sink.
func (e *Encoder) Opaque(space Space, data []byte) error {
	for piece := range slices.Chunk(data, BlockSize) {
		extent := format.Extent{Op: format.OpOpaque, Space: space, Length: int64(len(piece))}
		if err := e.pass(examined{Extent: extent, data: piece}); err != nil {
			return err
		}
	}
	return nil
}

// Barrier implements Sink. Someone waits for a barrier, so it ends its segment.
func (e *Encoder) Barrier(space Space, barrier Barrier) error {
	return e.pass(examined{Extent: format.Extent{Op: format.OpBarrier, Space: space, Offset: int64(barrier)}})
}

// Sync waits until the decoder has verified and applied all written so far.
func (e *Encoder) Sync() error {
	if err := e.awaitReplies(); err != nil {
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

func (e *Encoder) awaitReplies() error {
	if e.lookups == nil {
		return nil
	}
	return e.lookups.batches.drain()
}

// pass takes examined blocks to stage 2, behind any that still wait for replies.
func (e *Encoder) pass(blocks ...examined) error {
	if e.isLookingUp.Load() {
		return e.lookups.batches.add(blocks)
	}
	if err := e.awaitReplies(); err != nil {
		return err
	}
	return e.addAll(blocks)
}

func (e *Encoder) addAll(blocks []examined) error {
	for i := range blocks {
		if err := e.add(&blocks[i]); err != nil {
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
	if len(s.extents) == 0 {
		s.mode = tuning.Mode
	}
	b.fit(s.mode, tuning)
	if !e.admit(b) {
		return context.Cause(e.ctx)
	}
	if b.IsNew() {
		e.dedup(b)
	}
	if b.IsReadAhead && !b.IsNew() {
		return context.Cause(e.ctx)
	}
	s.add(b)
	// The table keeps room for one extent a block, since deltas may split every extent into its blocks.
	tableIsFull := len(s.extents) >= format.MaxExtents-format.MaxContent/BlockSize
	isFull := s.newBytes >= tuning.SegmentSize || s.content > format.MaxContent-BlockSize
	if b.Op == format.OpBarrier || isFull || tableIsFull {
		return e.seal()
	}
	return context.Cause(e.ctx)
}

// fit falls back to a simpler operation, where the segment's mode or the tuning rules out the block's own.
func (b *examined) fit(mode Mode, tuning *Tuning) {
	if b.Op == format.OpFoundToHistory && (mode.Delta != Similar || tuning.SkipHistory) {
		b.Op = format.OpFound
	}
	if b.Op == format.OpPatched && !mode.takesPatches() {
		b.Op = format.OpLiteral
	}
	if b.Op == format.OpLiteral && tuning.SkipHistory {
		b.Op = format.OpFragment
	}
}

func (e *Encoder) dedup(b *examined) {
	number, isKnown := e.history.FindOrAdd(b.digest)
	if isKnown {
		b.Op = format.OpHistory
		b.From = number
		return
	}
	if b.Op == format.OpLiteral && e.common.Sending != nil {
		e.common.Sending(b.Space, b.digest)
	}
	if e.open.mode.Delta != Similar {
		return
	}
	b.learnTraits()
	block := similar.Block{
		Space: b.Space, Offset: b.Offset, Number: number,
		Data: b.data, Features: &b.traits.features, IsRandom: b.traits.isRandom,
	}
	if b.Op == format.OpFoundToHistory {
		e.similar.Add(&block)
		return
	}
	votes := e.similar.Match(&block, &e.open.dictionaryRefs, e.open.firstLiteral)
	switch {
	case b.Op == format.OpPatched:
	case votes == 0 && b.traits.isRandom:
		b.Op = format.OpStored
	// Rewriting a block would hide how much it has in common with a close match.
	case votes < similar.CloseMatch && b.traits.isX86:
		b.Op = format.OpX86
	}
}

// seal passes the open segment on. The caller holds e.mu.
func (e *Encoder) seal() error {
	s := e.open
	if len(s.extents) == 0 {
		return context.Cause(e.ctx)
	}
	e.similar.Flush()
	e.alongside = append(e.alongside, s.firstLiteral)
	e.alongside = e.alongside[max(0, len(e.alongside)-max(1, e.tuning.Load().Decoders)):]
	s.firstAlongside = e.alongside[0]
	s.sortDictionary()
	if e.common.Confirmed != nil {
		s.ranges = format.RangesOfData(s.extents)
	}
	if err := e.inFlight.admit(s, e.hasRoom); err != nil {
		return err
	}
	e.open = newSegment(e.history.Next())
	e.meter.countExtents(s.extents, s.found)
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
	choose := func() codec.Demand {
		_, queued := e.inFlight.backlog()
		s.mode = e.tuning.Load().levelFor(s.mode, queued)
		return s.demand()
	}
	err := e.cores.pool.Use(e.ctx, choose, func(c *codec.Compressor) (err error) {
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
	s.onWire = int64(len(encoded))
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

// retire reads, for each segment, the microseconds that the decoder spent on it.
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
		// Only the new bytes' share of the time counts, since references take as long in every mode.
		took := time.Duration(micros) * time.Microsecond * time.Duration(s.newBytes) / time.Duration(s.weight())
		e.meter.addCost(s.mode, ModeStats{Decoded: s.newBytes, DecodeTime: took})
		e.meter.update(func(stats *Stats) { stats.Confirmed += s.onWire })
		for _, r := range s.ranges {
			e.common.Confirmed(r.Space, r.Offset, r.Length, r.IsReadAhead)
		}
		close(s.applied)
	}
}
