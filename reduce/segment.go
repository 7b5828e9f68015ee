package reduce

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A segment uses blocks of bases in three parts, and each is repaired on its own.
const (
	forDictionary = iota
	forReferences
	forDeltas
	parts
)

type segment struct {
	mode         Mode
	firstLiteral int64 // the history's number for its first new block
	records      []record
	literals     []byte
	stored       []byte
	likes        []reference
	witness      []byte // what the digest covers after the table
	content      int64
	// based holds copies of the blocks that it takes from bases, for repairs.
	based [parts][]*block

	newBytes int64 // its share of the backlog
	sealed   time.Time
	built    atomic.Bool
	frame    chan []byte   // never closed
	applied  chan struct{} // closed by retire
}

type block [BlockSize]byte

var spareBlocks = sync.Pool{New: func() any { return new(block) }}

func keep(data []byte) *block {
	kept, _ := spareBlocks.Get().(*block)
	copy(kept[:], data)
	return kept
}

// spareLiterals holds the buffers of segments that have been built, as growing one is slow.
var spareLiterals = sync.Pool{New: func() any { return new([]byte) }}

func newSegment(firstLiteral int64) *segment {
	spare, _ := spareLiterals.Get().(*[]byte)
	return &segment{firstLiteral: firstLiteral, literals: *spare, frame: make(chan []byte, 1), applied: make(chan struct{})}
}

func (s *segment) add(r record, data []byte, digest Digest) {
	s.records = appendRecord(s.records, r)
	switch r.op {
	case opZero, opBarrier:
		return
	case opFragment, opOpaque:
		s.literals, s.witness = appendDoubling(s.literals, data), append(s.witness, data...)
	case opLiteral:
		s.literals = appendDoubling(s.literals, data)
	case opX86:
		s.literals = appendDoubling(s.literals, data)
		toAddresses(s.literals[len(s.literals)-BlockSize:], r.offset)
	case opStored:
		s.stored = appendDoubling(s.stored, data)
	case opBase:
		s.based[forReferences] = append(s.based[forReferences], keep(data))
	}
	if r.op != opFragment && r.op != opOpaque {
		s.witness = append(s.witness, digest[:]...)
	}
	s.content, s.newBytes = s.content+r.length, int64(len(s.literals)+len(s.stored))
}

// appendDoubling copies less than append does, which grows a large slice by a quarter.
func appendDoubling(to, data []byte) []byte {
	if len(data) > cap(to)-len(to) {
		to = slices.Grow(to, len(to)+len(data))
	}
	return append(to, data...)
}

// weight is never zero, so that the window also bounds the number of segments.
func (s *segment) weight() int64 { return max(s.content, BlockSize) }

// applyDeltas turns each literal block into its difference from the block at the same
// offset in its space's base, where that is smaller.
func (s *segment) applyDeltas(diff func(old, target []byte) []byte, bases []Base, origins map[Space]int) {
	records, literals, old := s.records, s.literals, make([]byte, BlockSize)
	s.records, s.literals = nil, make([]byte, 0, len(literals))
	for _, r := range records {
		origin, has := origins[r.space]
		if r.op != opLiteral || !has || r.offset%BlockSize != 0 {
			if s.records = append(s.records, r); r.op == opLiteral || r.op == opFragment || r.op == opOpaque {
				s.literals, literals = append(s.literals, literals[:r.length]...), literals[r.length:]
			}
			continue
		}
		for offset := r.offset; offset < r.offset+r.length; offset, literals = offset+BlockSize, literals[BlockSize:] {
			one, data := record{op: opLiteral, hint: r.hint, space: r.space, offset: offset, length: BlockSize}, literals[:BlockSize]
			if bases[origin].Read(offset/BlockSize, old, make([]Digest, 1)) == nil {
				if delta := diff(old, data); len(delta)+2 < BlockSize {
					one.op, one.base, one.from = opDelta, uint8(origin), offset/BlockSize
					data = append(binary.AppendUvarint(nil, uint64(len(delta))), delta...)
					s.based[forDeltas] = append(s.based[forDeltas], keep(old))
				}
			}
			s.records, s.literals = appendRecord(s.records, one), append(s.literals, data...)
		}
	}
}

// build makes the segment's frame, and says what that took.
func (e *Encoder) build(c *core, s *segment) (encoded []byte, cost ModeStats, err error) {
	began, cpu := time.Now(), threadTime()
	if differ, ok := differs[s.mode.Delta]; ok {
		s.applyDeltas(differ.diff, e.common.Bases, e.common.Origins)
	}
	var likes []record
	likes, c.dictionary, s.based[forDictionary] = e.likeness.gather(s.likes, c.dictionary)
	cost = ModeStats{Segments: 1, Bytes: s.newBytes, AfterDelta: int64(len(s.literals) + len(s.stored)), DeltaCPU: threadTime() - cpu}

	table := encodeTable(s.records)
	c.plain = append(append(c.plain[:0], table...), s.literals...)
	spareLiterals.Put(new(s.literals[:0]))
	f, err := c.pack(s.mode, c.dictionary, c.plain)
	if err != nil {
		return nil, cost, err
	}
	f.TableSize, f.Digest = uint32(len(table)), segmentDigest(table, s.witness)
	f.likes, f.stored = encodeTable(likes), s.stored
	encoded = f.encode()
	s.records, s.literals, s.stored, s.likes, s.witness = nil, nil, nil, nil, nil
	cost.Packed, cost.PackCPU, cost.Wall = int64(len(encoded)), threadTime()-cpu-cost.DeltaCPU, time.Since(began)
	return encoded, cost, nil
}

func segmentDigest(table, witness []byte) Digest {
	hash := sha256.New()
	hash.Write(table)
	hash.Write(witness)
	return Digest(hash.Sum(nil))
}
