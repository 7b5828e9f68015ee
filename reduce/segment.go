package reduce

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A segment uses blocks of bases and of the library in four parts, and each is repaired on its own.
const (
	forDictionary = iota
	forReferences
	forDeltas
	forOffers
	parts
)

type segment struct {
	mode           Mode
	firstLiteral   int64 // the history's number for its first new block
	firstAlongside int64 // and for that of the oldest segment that may be unpacked beside it
	records        []record
	literals       []byte
	stored         []byte
	dictionaryRefs []reference
	// The segment's digest covers its table, and then these parts of literals and of digests.
	covered []span
	digests []byte
	content int64
	// based holds copies of the blocks that it takes from the decoder, for repairs.
	based [parts][]*block
	// found is the bytes that each holder has spared it.
	found [holders]int64

	newBytes int64 // its share of the backlog
	// fromBases is the part of its dictionary that comes from those.
	fromBases int64
	sealed    time.Time
	built     atomic.Bool
	frame     chan []byte   // never closed
	applied   chan struct{} // closed by retire
}

type span struct {
	isLiteral bool
	from, to  int
}

func (s *segment) cover(isLiteral bool, from, length int) {
	if n := len(s.covered); n > 0 && s.covered[n-1].isLiteral == isLiteral && s.covered[n-1].to == from {
		s.covered[n-1].to += length
		return
	}
	s.covered = append(s.covered, span{isLiteral, from, from + length})
}

// digest takes the literals as they were before any deltas.
func (s *segment) digest(table, literals []byte) Digest {
	hash := sha256.New()
	hash.Write(table)
	for _, part := range s.covered {
		if part.isLiteral {
			hash.Write(literals[part.from:part.to])
		} else {
			hash.Write(s.digests[part.from:part.to])
		}
	}
	return Digest(hash.Sum(nil))
}

type block [BlockSize]byte

var spareBlocks = sync.Pool{New: func() any { return new(block) }}

func keep(data []byte) *block {
	kept, _ := spareBlocks.Get().(*block)
	copy(kept[:], data)
	return kept
}

// A bufferPool holds buffers that are done with, as growing one is slow.
type bufferPool struct{ pool sync.Pool }

var spareLiterals, spareFrames bufferPool

func (p *bufferPool) put(buffer []byte) { p.pool.Put(new(buffer[:0])) }

func (p *bufferPool) get() []byte {
	if spare, ok := p.pool.Get().(*[]byte); ok {
		return *spare
	}
	return nil
}

func newSegment(firstLiteral int64) *segment {
	return &segment{firstLiteral: firstLiteral, literals: spareLiterals.get(), frame: make(chan []byte, 1), applied: make(chan struct{})}
}

func (s *segment) add(b *examined) {
	r, data, digest, before := b.record, b.data, b.digest, len(s.literals)
	s.records = appendRecord(s.records, r)
	switch r.op {
	case opZero, opBarrier:
		return
	case opFragment, opOpaque:
		s.cover(true, len(s.literals), len(data))
		s.literals = appendDoubling(s.literals, data)
	case opLiteral:
		s.literals = appendDoubling(s.literals, data)
	case opX86:
		s.literals = appendDoubling(s.literals, data)
		toAddresses(s.literals[len(s.literals)-BlockSize:], r.offset)
	case opStored:
		s.stored = appendDoubling(s.stored, data)
	case opBase:
		s.based[forReferences] = append(s.based[forReferences], keep(data))
	case opPatched:
		s.literals = appendPatch(s.literals, data, b.sameLines, digest.Tag())
	}
	if r.takesOffers() {
		s.based[forOffers] = append(s.based[forOffers], keep(data))
		s.found[b.holder] += int64(BlockSize - (len(s.literals) - before))
	}
	if r.op != opFragment && r.op != opOpaque {
		s.cover(false, len(s.digests), len(digest))
		s.digests = append(s.digests, digest[:]...)
	}
	s.content += r.length
	s.newBytes = int64(len(s.literals) + len(s.stored))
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

// settleDictionary puts the references in order, and drops those that are repeated or too many.
func (s *segment) settleDictionary() {
	slices.SortFunc(s.dictionaryRefs, func(a, b reference) int {
		return cmp.Or(cmp.Compare(a.source, b.source), cmp.Compare(a.block, b.block))
	})
	s.dictionaryRefs = slices.Compact(s.dictionaryRefs)
	s.dictionaryRefs = s.dictionaryRefs[:min(len(s.dictionaryRefs), maxDictionary/BlockSize)]
	for _, r := range s.dictionaryRefs {
		if r.source != historySource {
			s.fromBases += BlockSize
		}
	}
}

func (s *segment) demand() demand {
	table := int64(len(s.records)) * (maxTable / maxRecords)
	return demandOf(s.mode, int64(len(s.dictionaryRefs))*BlockSize, table+int64(len(s.literals)))
}

// applyDeltas turns each literal block into its difference from the block at the same
// offset in its space's base, where that is smaller.
func (s *segment) applyDeltas(diff func(old, target []byte) []byte, bases []Base, origins map[Space]int) {
	records := s.records
	literals := s.literals
	old := make([]byte, BlockSize)
	s.records = nil
	s.literals = make([]byte, 0, len(literals))
	for _, r := range records {
		origin, has := origins[r.space]
		if r.op != opLiteral || !has || r.offset%BlockSize != 0 {
			s.records = append(s.records, r)
			if r.op == opLiteral || r.op == opFragment || r.op == opOpaque {
				s.literals = append(s.literals, literals[:r.length]...)
				literals = literals[r.length:]
			}
			continue
		}
		for offset := r.offset; offset < r.offset+r.length; offset, literals = offset+BlockSize, literals[BlockSize:] {
			one := record{op: opLiteral, hint: r.hint, space: r.space, offset: offset, length: BlockSize}
			data := literals[:BlockSize]
			if bases[origin].Read(offset/BlockSize, old, make([]Digest, 1)) == nil {
				if delta := diff(old, data); len(delta)+2 < BlockSize {
					one.op = opDelta
					one.base = uint8(origin)
					one.from = offset / BlockSize
					data = append(binary.AppendUvarint(nil, uint64(len(delta))), delta...)
					s.based[forDeltas] = append(s.based[forDeltas], keep(old))
				}
			}
			s.records = appendRecord(s.records, one)
			s.literals = append(s.literals, data...)
		}
	}
}

// build makes the segment's frame, and says what that took.
func (e *Encoder) build(c *core, s *segment) (encoded []byte, cost ModeStats, err error) {
	began, cpu := time.Now(), threadTime()
	literals := s.literals
	if differ, ok := differs[s.mode.Delta]; ok {
		s.applyDeltas(differ.diff, e.common.Bases, e.common.Origins)
	}
	if s.mode.Codec == TPAQ {
		s.dictionaryRefs = slices.DeleteFunc(s.dictionaryRefs, func(r reference) bool {
			return r.source == historySource && r.block >= s.firstAlongside
		})
	}
	runs, dictionary, based := e.similar.gather(s.dictionaryRefs, c.dictionary)
	c.dictionary = dictionary
	s.based[forDictionary] = based
	cost = ModeStats{
		Segments:   1,
		Bytes:      s.newBytes,
		AfterDelta: int64(len(s.literals) + len(s.stored)),
		Stored:     int64(len(s.stored)),
		DeltaCPU:   threadTime() - cpu,
	}

	table := encodeTable(s.records)
	c.plain = append(append(c.plain[:0], table...), s.literals...)
	digest := s.digest(table, literals)
	spareLiterals.put(literals)
	f, err := c.pack(s.mode, c.dictionary, c.plain)
	if err != nil {
		return nil, cost, err
	}
	f.TableSize, f.Digest = uint32(len(table)), digest
	f.dictionaryRefs = encodeTable(runs)
	f.stored = s.stored
	encoded = f.appendTo(spareFrames.get())
	s.records = nil
	s.literals = nil
	s.stored = nil
	s.dictionaryRefs = nil
	s.covered = nil
	s.digests = nil
	cost.Packed = int64(len(encoded))
	cost.PackCPU = threadTime() - cpu - cost.DeltaCPU
	cost.Wall = time.Since(began)
	return encoded, cost, nil
}
