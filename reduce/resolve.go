package reduce

import (
	"fmt"
	"slices"
	"time"

	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/format"
	"handoff/reduce/internal/lookup"
)

// An incomingSegment is one segment on its way through the decoder.
type incomingSegment struct {
	*frame
	*buffers
	decoder *decoder
	number  uint64
	came    time.Time
	// resolved is closed by resolve.
	resolved chan struct{}

	table  []byte
	pieces []piece
	// digest is known before the history is read, unless the segment refers to that.
	digest *Digest
	// waited is the time spent on repairs.
	waited, took time.Duration
	err          error
}

// buffers are kept from one segment to a later one.
type buffers struct {
	body, dictionary, plain, content []byte
	// counted is how much they add to decoder.buffered.
	counted int64
}

// sizeFor returns how large they are at most, once they hold a frame that has been read into body.
func (b *buffers) sizeFor(f *frame) int64 {
	// If the table is malformed, resolve says so.
	_, needed, _ := format.ParseTable(f.dictionaryRefs, format.MaxDictionary)
	dictionary := max(cap(b.dictionary), int(needed))
	plain := max(cap(b.plain), int(f.PlainSize))
	return int64(cap(b.body) + dictionary + plain + format.MaxContent)
}

// A piece is an extent with its content, and the digests of its blocks.
type piece struct {
	format.Extent
	data    []byte
	digests []Digest
}

func isFromHistory(p piece) bool { return p.Op == format.OpHistory }

// resolve ends the work that its caller has begun.
func (s *incomingSegment) resolve() {
	defer s.decoder.working.Done()
	defer close(s.resolved)
	if s.err != nil {
		return
	}
	plain, err := s.unpackWithDictionary()
	if err == nil {
		err = s.fillAll(plain)
	}
	if err == nil && !slices.ContainsFunc(s.pieces, isFromHistory) {
		s.digest = new(s.sum())
	}
	s.err = err
}

func (s *incomingSegment) unpackWithDictionary() ([]byte, error) {
	extents, size, err := format.ParseTable(s.dictionaryRefs, format.MaxDictionary)
	if err != nil {
		return nil, err
	}
	pieces, err := s.layOut(extents, resize(&s.dictionary, size), forDictionary)
	if err != nil {
		return nil, err
	}
	for _, p := range pieces {
		if p.Op == format.OpBase {
			continue
		}
		next, err := s.awaitHistory(p.From + int64(p.Blocks()))
		if err == nil {
			err = s.decoder.readHistory(p, next)
		}
		if err != nil {
			return nil, err
		}
	}
	return s.decoder.unpackers.unpack(s.decoder.ctx, s.frame, s.dictionary, &s.plain)
}

// awaitHistory waits until the history reaches a number, or has all that comes before this segment.
func (s *incomingSegment) awaitHistory(end int64) (next int64, err error) {
	d := s.decoder
	d.mu.Lock()
	defer d.mu.Unlock()
	err = d.await(func() bool { return d.next >= end || d.joined == s.number })
	return d.next, err
}

func (d *decoder) readHistory(p piece, next int64) error {
	if p.From < next-d.history.Capacity() || p.From+int64(p.Blocks()) > next {
		return fmt.Errorf("%w: block %d is not in the history", format.ErrMalformed, p.From)
	}
	return d.history.Read(p.From, p.data)
}

// resize returns the buffer with a length of size, and keeps none of its content.
func resize(buffer *[]byte, size int64) []byte {
	*buffer = slices.Grow((*buffer)[:0], int(size))[:size]
	return *buffer
}

// layOut gives each extent its place in a buffer of their size, and fills those that come from bases.
func (s *incomingSegment) layOut(extents []format.Extent, free []byte, part uint8) (pieces []piece, err error) {
	digests := make([]Digest, len(free)/BlockSize)
	var fromBases []piece
	for _, r := range extents {
		p := piece{Extent: r}
		if p.Op != format.OpZero {
			p.data, free = free[:p.Length], free[p.Length:]
		}
		if p.IsWhole() {
			p.digests, digests = digests[:p.Blocks()], digests[p.Blocks():]
		}
		pieces = append(pieces, p)
		if p.Op == format.OpBase {
			fromBases = append(fromBases, p)
		}
	}
	return pieces, s.readBases(part, fromBases)
}

// needsRebuilding is false for an extent whose literals are its content, or that has none.
func needsRebuilding(r format.Extent) bool {
	return r.Op != format.OpFragment && r.Op != format.OpOpaque && r.Op != format.OpZero && r.Op != format.OpBarrier
}

// fillAll leaves out only what comes from the history.
func (s *incomingSegment) fillAll(plain []byte) error {
	s.table = plain[:s.TableSize]
	extents, size, err := format.ParseTable(s.table, format.MaxContent)
	if err != nil {
		return err
	}
	// On a fast link, a segment's content usually lies in its literals as it is.
	rest := plain[s.TableSize:]
	if int64(len(rest)) == size && len(s.stored) == 0 && !slices.ContainsFunc(extents, needsRebuilding) {
		s.pieces, err = s.layOut(extents, rest, forReferences)
		return err
	}
	s.pieces, err = s.layOut(extents, resize(&s.content, size), forReferences)
	if err != nil {
		return err
	}
	// A delta's place first holds the block that it changes.
	deltas := slices.DeleteFunc(slices.Clone(s.pieces), func(p piece) bool { return p.Op != format.OpDelta })
	if err := s.readBases(forDeltas, deltas); err != nil {
		return err
	}
	literals := &format.Reader{Rest: rest}
	stored := &format.Reader{Rest: s.stored}
	for _, p := range s.pieces {
		if p.IsFromLookup() {
			s.readMatches(p, literals)
			continue
		}
		if err := fill(p, s.Mode, literals, stored); err != nil {
			return err
		}
		if p.IsNew() {
			p.hashBlocks()
		}
	}
	if literals.Finish() != nil || stored.Finish() != nil {
		return s.mismatch()
	}
	return s.repairLookups(func(digest Digest) bool { return digest == Digest{} })
}

// readMatches leaves no digest for a block that needs a repair.
func (s *incomingSegment) readMatches(p piece, patches *format.Reader) {
	s.decoder.lookups.read(p)
	if p.Op != format.OpPatched {
		return
	}
	for i := range p.digests {
		block := p.data[i*BlockSize:][:BlockSize]
		shortHash := Tag(lookup.ApplyPatch(block, patches))
		p.digests[i] = Sum(block)
		if p.digests[i].Tag() != shortHash {
			p.digests[i] = Digest{}
		}
	}
}

func (s *incomingSegment) mismatch() error {
	return fmt.Errorf("segment %d does not match its digest", s.number)
}

func (p piece) hashBlocks() {
	for i := range p.digests {
		p.digests[i] = Sum(p.data[i*BlockSize:][:BlockSize])
	}
}

func fill(p piece, mode Mode, literals, stored *format.Reader) error {
	switch p.Op {
	case format.OpLiteral, format.OpFragment, format.OpOpaque:
		copy(p.data, literals.Bytes(p.Length))
	case format.OpX86:
		copy(p.data, literals.Bytes(p.Length))
		for at := int64(0); at < p.Length; at += BlockSize {
			codec.ToDistances(p.data[at:][:BlockSize], p.Offset+at)
		}
	case format.OpStored:
		copy(p.data, stored.Bytes(p.Length))
	case format.OpDelta:
		algorithm, ok := deltaAlgorithms[mode.Delta]
		for block := range slices.Chunk(p.data, BlockSize) {
			difference := literals.Bytes(literals.Unsigned(BlockSize))
			if !ok || algorithm.Patch(slices.Clone(block), difference, block) != nil {
				return fmt.Errorf("%w: a delta does not apply", format.ErrMalformed)
			}
		}
	}
	return nil
}

func (s *incomingSegment) sum() Digest {
	hash := newSegmentHash(s.Version, s.table)
	for _, p := range s.pieces {
		if !p.IsWhole() {
			hash.addBytes(p.data)
		}
		for i := range p.digests {
			hash.addDigests(p.digests[i][:])
		}
	}
	return hash.sum()
}

// join verifies the segment, and then lets later ones use its blocks.
func (s *incomingSegment) join() error {
	d := s.decoder
	next, err := s.passHistory()
	if err == nil && *s.digest != s.Digest && slices.ContainsFunc(s.pieces, piece.IsFromLookup) {
		// A wrong block may have passed the short checks of a lookup by chance, and nothing says which.
		if err := s.repairLookups(func(Digest) bool { return true }); err != nil {
			return err
		}
		s.digest = nil
		next, err = s.passHistory()
	}
	if err != nil {
		return err
	}
	if *s.digest != s.Digest {
		return s.mismatch()
	}
	d.change(func() {
		d.next = next
		d.joined++
	})
	return nil
}

// passHistory reads and writes the history in the order of the extents, which completes the segment's digest.
func (s *incomingSegment) passHistory() (next int64, err error) {
	d := s.decoder
	next = d.next // Only this stage changes it.
	for _, p := range s.pieces {
		switch {
		case isFromHistory(p):
			err = d.readHistory(p, next)
			p.hashBlocks()
		case p.IsNew():
			err = d.history.Write(next, p.data)
			next += int64(p.Blocks())
		}
		if err != nil {
			return 0, err
		}
	}
	if s.digest == nil {
		s.digest = new(s.sum())
	}
	return next, nil
}
