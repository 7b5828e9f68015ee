package reduce

import (
	"cmp"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/format"
	"handoff/reduce/internal/lookup"
	"handoff/reduce/internal/similar"
)

// A segment uses blocks of bases and of dedup sources in four parts, and each is repaired on its own.
const (
	forDictionary = iota
	forReferences
	forDeltas
	forLookups
	parts
)

type segment struct {
	mode           Mode
	firstLiteral   int64 // the history's number for its first new block
	firstAlongside int64 // and for that of the oldest segment that may be unpacked beside it
	extents        []format.Extent
	literals       []byte
	stored         []byte
	dictionaryRefs []similar.Reference
	// The segment's digest covers its table, and then these parts of literals and of digests.
	covered []span
	digests []byte
	content int64
	// forRepairs holds copies of the blocks that it expects the decoder to have.
	forRepairs [parts][]*block
	// found is the bytes that each kind of dedup source has saved it.
	found [lookup.SourceKinds]int64

	// ranges are for Common.Confirmed.
	ranges []format.Extent
	// onWire is its size there, once it has been built.
	onWire int64

	newBytes int64 // its share of the backlog
	// fromBases is the part of its dictionary that comes from bases.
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
func (s *segment) digest(version uint8, table, literals []byte) Digest {
	hash := newSegmentHash(version, table)
	for _, part := range s.covered {
		if part.isLiteral {
			hash.addBytes(literals[part.from:part.to])
		} else {
			hash.addDigests(s.digests[part.from:part.to])
		}
	}
	return hash.sum()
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
	return &segment{
		firstLiteral: firstLiteral, literals: spareLiterals.get(),
		frame: make(chan []byte, 1), applied: make(chan struct{}),
	}
}

func (s *segment) add(b *examined) {
	r, data, digest := b.Extent, b.data, b.digest
	before := len(s.literals)
	s.extents = format.AppendExtent(s.extents, r)
	switch r.Op {
	case format.OpZero, format.OpBarrier:
		return
	case format.OpFragment, format.OpOpaque:
		s.cover(true, len(s.literals), len(data))
		s.literals = appendDoubling(s.literals, data)
	case format.OpLiteral:
		s.literals = appendDoubling(s.literals, data)
	case format.OpX86:
		s.literals = appendDoubling(s.literals, data)
		codec.ToAddresses(s.literals[len(s.literals)-BlockSize:], r.Offset)
	case format.OpStored:
		s.stored = appendDoubling(s.stored, data)
	case format.OpBase:
		s.forRepairs[forReferences] = append(s.forRepairs[forReferences], keep(data))
	case format.OpPatched:
		s.literals = lookup.AppendPatch(s.literals, data, b.sameLines, uint32(digest.Tag()))
	}
	if r.IsFromLookup() {
		s.forRepairs[forLookups] = append(s.forRepairs[forLookups], keep(data))
		s.found[b.sourceKind] += int64(BlockSize - (len(s.literals) - before))
	}
	if r.Op != format.OpFragment && r.Op != format.OpOpaque {
		s.cover(false, len(s.digests), len(digest))
		s.digests = append(s.digests, digest[:]...)
	}
	s.content += r.Length
	s.newBytes = int64(len(s.literals) + len(s.stored))
}

// appendDoubling copies less than append does, which grows a large slice by a quarter.
func appendDoubling(to, data []byte) []byte {
	if len(data) > cap(to)-len(to) {
		to = slices.Grow(to, len(to)+len(data))
	}
	return append(to, data...)
}

// weight is never zero, so that maxUnacknowledged also bounds the number of segments.
func (s *segment) weight() int64 { return max(s.content, BlockSize) }

// sortDictionary puts the references in order, and drops those that are repeated or too many.
func (s *segment) sortDictionary() {
	slices.SortFunc(s.dictionaryRefs, func(a, b similar.Reference) int {
		return cmp.Or(cmp.Compare(a.Base, b.Base), cmp.Compare(a.Block, b.Block))
	})
	s.dictionaryRefs = slices.Compact(s.dictionaryRefs)
	s.dictionaryRefs = s.dictionaryRefs[:min(len(s.dictionaryRefs), format.MaxDictionary/BlockSize)]
	for _, r := range s.dictionaryRefs {
		if r.Base != similar.InHistory {
			s.fromBases += BlockSize
		}
	}
}

func (s *segment) demand() codec.Demand {
	table := int64(len(s.extents)) * format.MaxExtentSize
	dictionary := int64(len(s.dictionaryRefs)) * BlockSize
	return codec.DemandOf(s.mode.Codec, s.mode.Level, dictionary, table+int64(len(s.literals)))
}

// applyDeltas turns each literal block into its difference from the block at the same
// offset in its space's base, where that is smaller.
func (s *segment) applyDeltas(diff func(old, target []byte) []byte, bases []Base, origins map[Space]int) {
	extents := s.extents
	literals := s.literals
	old := make([]byte, BlockSize)
	s.extents = nil
	s.literals = make([]byte, 0, len(literals))
	for _, r := range extents {
		origin, has := origins[r.Space]
		if r.Op != format.OpLiteral || !has || r.Offset%BlockSize != 0 {
			s.extents = append(s.extents, r)
			if r.Op == format.OpLiteral || r.Op == format.OpFragment || r.Op == format.OpOpaque {
				s.literals = append(s.literals, literals[:r.Length]...)
				literals = literals[r.Length:]
			}
			continue
		}
		for offset := r.Offset; offset < r.Offset+r.Length; offset += BlockSize {
			one := format.Extent{IsReadAhead: r.IsReadAhead, Space: r.Space, Offset: offset, Length: BlockSize}
			one.Op = format.OpLiteral
			data := literals[:BlockSize]
			literals = literals[BlockSize:]
			if bases[origin].Read(offset/BlockSize, old, make([]Digest, 1)) == nil {
				if delta := diff(old, data); len(delta)+2 < BlockSize {
					one.Op = format.OpDelta
					one.Base = uint8(origin)
					one.From = offset / BlockSize
					data = append(binary.AppendUvarint(nil, uint64(len(delta))), delta...)
					s.forRepairs[forDeltas] = append(s.forRepairs[forDeltas], keep(old))
				}
			}
			s.extents = format.AppendExtent(s.extents, one)
			s.literals = append(s.literals, data...)
		}
	}
}

// readDictionary fills buffer with a segment's dictionary, and returns the extents from which the decoder can do the
// same. It leaves out the blocks that it cannot read.
func (e *Encoder) readDictionary(s *segment, buffer *[]byte) (extents []format.Extent) {
	dictionary := slices.Grow((*buffer)[:0], len(s.dictionaryRefs)*BlockSize)
	for _, ref := range s.dictionaryRefs {
		data := dictionary[len(dictionary):][:BlockSize]
		extent := format.Extent{Offset: int64(len(dictionary)), Length: BlockSize, From: ref.Block}
		if ref.Base == similar.InHistory {
			if e.content.Read(ref.Block, data) != nil {
				continue
			}
			extent.Op = format.OpHistory
		} else {
			if e.common.Bases[ref.Base].Read(ref.Block, data, make([]Digest, 1)) != nil {
				continue
			}
			extent.Op = format.OpBase
			extent.Base = ref.Base
			s.forRepairs[forDictionary] = append(s.forRepairs[forDictionary], keep(data))
		}
		dictionary = dictionary[:len(dictionary)+BlockSize]
		extents = format.AppendExtent(extents, extent)
	}
	*buffer = dictionary
	return extents
}

// build makes the segment's frame, and says what that took.
func (e *Encoder) build(c *codec.Compressor, s *segment) (encoded []byte, cost ModeStats, err error) {
	began, cpu := time.Now(), threadTime()
	literals := s.literals
	if algorithm, ok := deltaAlgorithms[s.mode.Delta]; ok {
		s.applyDeltas(algorithm.Diff, e.common.Bases, e.common.Origins)
	}
	if s.mode.Codec == TPAQ {
		s.dictionaryRefs = slices.DeleteFunc(s.dictionaryRefs, func(r similar.Reference) bool {
			return r.Base == similar.InHistory && r.Block >= s.firstAlongside
		})
	}
	dictionaryExtents := e.readDictionary(s, &c.Dictionary)
	cost = ModeStats{
		Segments:   1,
		Bytes:      s.newBytes,
		AfterDelta: int64(len(s.literals) + len(s.stored)),
		Stored:     int64(len(s.stored)),
		DeltaCPU:   threadTime() - cpu,
	}

	table := format.EncodeTable(s.extents)
	f, err := packSegment(c, s.mode, table, s.literals)
	if err != nil {
		return nil, cost, err
	}
	f.Version = e.common.format()
	f.TableSize = uint32(len(table))
	f.Digest = s.digest(f.Version, table, literals)
	f.dictionaryRefs = format.EncodeTable(dictionaryExtents)
	f.stored = s.stored
	encoded = f.appendTo(spareFrames.get())
	spareLiterals.put(literals)
	s.extents = nil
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
