package reduce

import (
	"context"
	"crypto/sha256"
	"io"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"
)

// A block passes five stages:
//
//  1. hash     (parallel: in the goroutine of each writer)
//  2. dedup    (sequential: owns the history)
//  3. compress (parallel, one segment a core)
//  4. emit     (sequential, in the order of stage 2)
//  5. retire   (sequential, as the decoder acknowledges)
//
// What waits in these stages when the guest stops is downtime, so a writer
// blocks once each core has a segment and one more is ready.
const (
	segmentLiterals = 1 << 20
	// maxUnacknowledged bounds the content between stages 2 and 5.
	maxUnacknowledged = 8 * maxContent
	// A part-filled segment waits no longer than this beside an idle wire.
	idleCheck = 5 * time.Millisecond
)

// An Encoder is a Sink that sends what it is given as segments. Several
// goroutines may write to it at once, while Run runs.
type Encoder struct {
	wire   Wire
	bases  []Base
	cores  *Cores
	ctx    context.Context
	cancel context.CancelCauseFunc
	window *semaphore.Weighted
	sealed chan *segment // never closed
	meter  meter

	mu      sync.Mutex
	mode    Mode
	history digestHistory
	open    *segment

	sentMu sync.Mutex
	sent   []*segment // sealed and not yet acknowledged, oldest first
	oldest uint64     // the number of sent[0]
	unsent int        // how many of them are not yet on the wire
}

type segment struct {
	records  []record
	literals []byte
	based    []byte // copies of the blocks found in bases, kept for repairs
	witness  []byte // what the digest covers after the table
	content  int64
	frame    chan *frame
	applied  chan struct{} // closed by retire
}

func newSegment() *segment {
	return &segment{frame: make(chan *frame, 1), applied: make(chan struct{})}
}

// NewEncoder returns an encoder that works until ctx ends.
func NewEncoder(ctx context.Context, wire Wire, common Common, cores *Cores, mode Mode) *Encoder {
	e := &Encoder{
		wire: wire, bases: common.Bases, cores: cores, mode: mode,
		window:  semaphore.NewWeighted(maxUnacknowledged),
		sealed:  make(chan *segment, cap(cores.idle)),
		history: digestHistory{capacity: common.HistoryBlocks, slots: map[uint64]uint32{}},
		open:    newSegment(),
	}
	e.ctx, e.cancel = context.WithCancelCause(ctx)
	return e
}

// Run moves segments until the context ends or the wire fails. It returns once
// reads from the wire fail too.
func (e *Encoder) Run() error {
	var stages errgroup.Group
	for _, stage := range []func() error{e.sealWhenIdle, e.emit, e.retire, e.serveRepairs} {
		stages.Go(func() error {
			e.cancel(stage())
			return context.Cause(e.ctx)
		})
	}
	return stages.Wait()
}

// SetMode changes the mode, from the segment that is being filled.
func (e *Encoder) SetMode(mode Mode) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.mode = mode
}

// Stats returns the totals so far.
func (e *Encoder) Stats() Stats { return e.meter.read() }

// Write implements Sink.
func (e *Encoder) Write(space Space, offset int64, data []byte) error {
	for block := range slices.Chunk(data, BlockSize) {
		r := record{space: space, offset: offset, length: int64(len(block))}
		var digest Digest
		switch {
		case IsZero(block):
			r.op = opZero
		case len(block) < BlockSize:
			r.op = opFragment
		default:
			digest = Sum(block)
			e.findInBases(&r, digest)
		}
		if err := e.add(r, block, digest); err != nil {
			return err
		}
		offset += r.length
	}
	return nil
}

func (e *Encoder) findInBases(r *record, digest Digest) {
	for i, base := range e.bases {
		if block, ok := base.Find(digest); ok {
			r.op, r.base, r.from = opBase, uint8(i), block
			return
		}
	}
}

// Zero implements Sink.
func (e *Encoder) Zero(space Space, offset, length int64) error {
	if length == 0 {
		return nil
	}
	return e.add(record{op: opZero, space: space, offset: offset, length: length}, nil, Digest{})
}

// Opaque implements Sink.
func (e *Encoder) Opaque(space Space, data []byte) error {
	for piece := range slices.Chunk(data, BlockSize) {
		if err := e.add(record{op: opOpaque, space: space, length: int64(len(piece))}, piece, Digest{}); err != nil {
			return err
		}
	}
	return nil
}

// Barrier implements Sink. Someone waits for a barrier, so it ends its segment.
func (e *Encoder) Barrier(space Space, barrier Barrier) error {
	return e.add(record{op: opBarrier, space: space, offset: int64(barrier)}, nil, Digest{})
}

// Sync waits until the decoder has verified and applied all written so far.
func (e *Encoder) Sync() error {
	e.mu.Lock()
	err := e.seal()
	e.mu.Unlock()
	e.sentMu.Lock()
	if err != nil || len(e.sent) == 0 {
		e.sentMu.Unlock()
		return err
	}
	newest := e.sent[len(e.sent)-1]
	e.sentMu.Unlock()
	select {
	case <-newest.applied:
		return nil
	case <-e.ctx.Done():
		return context.Cause(e.ctx)
	}
}

// add takes at most one block. Locking for each keeps writers' shares equal.
func (e *Encoder) add(r record, data []byte, digest Digest) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if r.op == opLiteral {
		if from, ok := e.history.find(digest); ok {
			r.op, r.from = opHistory, from
		} else {
			e.history.add(digest)
		}
	}
	s := e.open
	s.add(r, data, digest)
	if r.op == opBarrier || len(s.literals) >= segmentLiterals || s.content > maxContent-BlockSize || len(s.records) == maxRecords {
		return e.seal()
	}
	return context.Cause(e.ctx)
}

func (s *segment) add(r record, data []byte, digest Digest) {
	if n := len(s.records); n == 0 || !s.records[n-1].extend(r) {
		s.records = append(s.records, r)
	}
	switch r.op {
	case opZero, opBarrier:
		return
	case opFragment, opOpaque:
		s.literals, s.witness = append(s.literals, data...), append(s.witness, data...)
	case opLiteral:
		s.literals, s.witness = append(s.literals, data...), append(s.witness, digest[:]...)
	case opBase:
		s.based, s.witness = append(s.based, data...), append(s.witness, digest[:]...)
	default:
		s.witness = append(s.witness, digest[:]...)
	}
	s.content += r.length
}

// weight is never zero, so that the window also bounds the number of segments.
func (s *segment) weight() int64 { return max(s.content, BlockSize) }

// seal passes the open segment on. The caller holds e.mu.
func (e *Encoder) seal() error {
	s, mode := e.open, e.mode
	if len(s.records) == 0 {
		return context.Cause(e.ctx)
	}
	if e.window.Acquire(e.ctx, s.weight()) != nil {
		return context.Cause(e.ctx)
	}
	e.open = newSegment()
	e.meter.countRecords(s.records)
	e.sentMu.Lock()
	e.sent = append(e.sent, s)
	e.unsent++
	e.sentMu.Unlock()
	select {
	case e.sealed <- s:
	case <-e.ctx.Done():
		return context.Cause(e.ctx)
	}
	go e.compress(s, mode)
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
		e.sentMu.Lock()
		idle := e.unsent == 0
		e.sentMu.Unlock()
		if idle && e.mu.TryLock() {
			err := e.seal()
			e.mu.Unlock()
			if err != nil {
				return err
			}
		}
	}
}

func (e *Encoder) compress(s *segment, mode Mode) {
	table := appendTable(nil, s.records)
	f, err := e.pack(mode, slices.Concat(table, s.literals))
	if err != nil {
		e.cancel(err)
		return
	}
	f.TableSize, f.Digest = uint32(len(table)), segmentDigest(table, s.witness)
	s.records, s.literals, s.witness = nil, nil, nil
	s.frame <- f
}

func (e *Encoder) pack(mode Mode, plain []byte) (*frame, error) {
	core, err := e.cores.take(e.ctx)
	if err != nil {
		return nil, err
	}
	defer func() { e.cores.idle <- core }()
	return core.pack(mode, plain)
}

func segmentDigest(table, witness []byte) Digest {
	hash := sha256.New()
	hash.Write(table)
	hash.Write(witness)
	return Digest(hash.Sum(nil))
}

func (e *Encoder) emit() error {
	for {
		var f *frame
		select {
		case s := <-e.sealed:
			select {
			case f = <-s.frame:
			case <-e.ctx.Done():
				return nil
			}
		case <-e.ctx.Done():
			return nil
		}
		n, err := f.writeTo(e.wire.Segments)
		if err != nil {
			return err
		}
		e.meter.update(func(s *Stats) { s.Sent += int64(n) })
		e.sentMu.Lock()
		e.unsent--
		e.sentMu.Unlock()
	}
}

// retire reads one byte for each segment that the decoder has applied.
func (e *Encoder) retire() error {
	for acknowledgement := make([]byte, 1); ; {
		if _, err := io.ReadFull(e.wire.Segments, acknowledgement); err != nil {
			return err
		}
		e.sentMu.Lock()
		if len(e.sent) == 0 {
			e.sentMu.Unlock()
			return errUnknownSegment
		}
		s := e.sent[0]
		e.sent[0], e.sent = nil, e.sent[1:]
		e.oldest++
		e.sentMu.Unlock()
		e.window.Release(s.weight())
		close(s.applied)
	}
}
