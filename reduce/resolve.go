package reduce

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"time"
)

// An arrival is one segment on its way through the decoder.
type arrival struct {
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
	// counted is their part of the decoder's buffered.
	counted int64
}

// sizeFor returns how large they are at most, once they hold a frame that has been read into body.
func (b *buffers) sizeFor(f *frame) int64 {
	_, dictionary, _ := parseTable(f.dictionaryRefs, maxDictionary) // If it is malformed, resolve says so.
	return int64(cap(b.body) + max(cap(b.dictionary), int(dictionary)) + max(cap(b.plain), int(f.PlainSize)) + maxContent)
}

// A piece is a record with its content, and the digests of its blocks.
type piece = baseRead

func isFromHistory(p piece) bool { return p.op == opHistory }

func (a *arrival) resolve() {
	defer close(a.resolved)
	if a.err != nil {
		return
	}
	plain, err := a.unpackWithDictionary()
	if err == nil {
		err = a.fillAll(plain)
	}
	if err == nil && !slices.ContainsFunc(a.pieces, isFromHistory) {
		a.digest = new(a.sum())
	}
	a.err = err
}

func (a *arrival) unpackWithDictionary() ([]byte, error) {
	runs, err := a.lay(a.dictionaryRefs, maxDictionary, &a.dictionary, forDictionary)
	if err != nil {
		return nil, err
	}
	for _, p := range runs {
		if p.op == opBase {
			continue
		}
		next, err := a.awaitHistory(p.from + int64(p.blocks()))
		if err == nil {
			err = a.decoder.readHistory(p, next)
		}
		if err != nil {
			return nil, err
		}
	}
	return a.decoder.unpackers.unpack(a.decoder.ctx, a.frame, a.dictionary, &a.plain)
}

// awaitHistory waits until the history reaches a number, or has all that comes before this segment.
func (a *arrival) awaitHistory(end int64) (next int64, err error) {
	d := a.decoder
	err = d.await(func() bool {
		next = d.next
		return next >= end || d.joined == a.number
	})
	return next, err
}

func (d *decoder) readHistory(p piece, next int64) error {
	if p.from < next-d.history.capacity || p.from+int64(p.blocks()) > next {
		return fmt.Errorf("%w: block %d is not in the history", errMalformed, p.from)
	}
	return d.history.read(p.from, p.data)
}

// lay gives each record its place in a buffer, and fills those that come from bases.
func (a *arrival) lay(table []byte, limit int64, buffer *[]byte, part uint8) (pieces []piece, err error) {
	records, size, err := parseTable(table, limit)
	if err != nil {
		return nil, err
	}
	*buffer = slices.Grow((*buffer)[:0], int(size))[:size]
	free := *buffer
	digests := make([]Digest, size/BlockSize)
	var based []baseRead
	for _, r := range records {
		p := piece{record: r}
		if p.op != opZero {
			p.data, free = free[:p.length], free[p.length:]
		}
		if p.isWhole() {
			p.digests, digests = digests[:p.blocks()], digests[p.blocks():]
		}
		pieces = append(pieces, p)
		if p.op == opBase {
			based = append(based, p)
		}
	}
	return pieces, a.readBases(part, based)
}

// fillAll leaves out only what comes from the history.
func (a *arrival) fillAll(plain []byte) (err error) {
	a.table = plain[:a.TableSize]
	a.pieces, err = a.lay(a.table, maxContent, &a.content, forReferences)
	if err != nil {
		return err
	}
	// A delta's place first holds the block that it changes.
	deltas := slices.DeleteFunc(slices.Clone(a.pieces), func(p piece) bool { return p.op != opDelta })
	if err := a.readBases(forDeltas, deltas); err != nil {
		return err
	}
	literals := &varintReader{rest: plain[a.TableSize:]}
	stored := &varintReader{rest: a.stored}
	for _, p := range a.pieces {
		if p.takesOffers() {
			a.takeOffers(p, literals)
			continue
		}
		if err := fill(p, a.Mode, literals, stored); err != nil {
			return err
		}
		if p.isNew() {
			p.hashBlocks()
		}
	}
	if literals.finish() != nil || stored.finish() != nil {
		return a.mismatch()
	}
	return a.repairOffers(func(digest Digest) bool { return digest == Digest{} })
}

// takeOffers leaves no digest for a block that needs a repair.
func (a *arrival) takeOffers(p piece, patches *varintReader) {
	a.decoder.answers.read(p)
	if p.op != opPatched {
		return
	}
	for i := range p.digests {
		block := p.data[i*BlockSize:][:BlockSize]
		tag := applyPatch(block, patches)
		p.digests[i] = Sum(block)
		if p.digests[i].Tag() != tag {
			p.digests[i] = Digest{}
		}
	}
}

func (a *arrival) mismatch() error {
	return fmt.Errorf("segment %d does not match its digest", a.number)
}

func (p baseRead) hashBlocks() {
	for i := range p.digests {
		p.digests[i] = Sum(p.data[i*BlockSize:][:BlockSize])
	}
}

func fill(p piece, mode Mode, literals, stored *varintReader) error {
	switch p.op {
	case opLiteral, opFragment, opOpaque:
		copy(p.data, literals.bytes(p.length))
	case opX86:
		copy(p.data, literals.bytes(p.length))
		for at := int64(0); at < p.length; at += BlockSize {
			toDistances(p.data[at:][:BlockSize], p.offset+at)
		}
	case opStored:
		copy(p.data, stored.bytes(p.length))
	case opDelta:
		differ, ok := differs[mode.Delta]
		for block := range slices.Chunk(p.data, BlockSize) {
			if !ok || differ.patch(slices.Clone(block), literals.bytes(literals.unsigned(BlockSize)), block) != nil {
				return fmt.Errorf("%w: a delta does not apply", errMalformed)
			}
		}
	}
	return nil
}

func (a *arrival) sum() Digest {
	hash := sha256.New()
	hash.Write(a.table)
	for _, p := range a.pieces {
		if !p.isWhole() {
			hash.Write(p.data)
		}
		for i := range p.digests {
			hash.Write(p.digests[i][:])
		}
	}
	return Digest(hash.Sum(nil))
}

// join verifies the segment, and then lets later ones use its blocks.
func (a *arrival) join() error {
	d := a.decoder
	next, err := a.passHistory()
	if err == nil && *a.digest != a.Digest && slices.ContainsFunc(a.pieces, piece.takesOffers) {
		// Some offer may have fitted its short checks by chance, and nothing says which.
		if err := a.repairOffers(func(Digest) bool { return true }); err != nil {
			return err
		}
		a.digest = nil
		next, err = a.passHistory()
	}
	if err != nil {
		return err
	}
	if *a.digest != a.Digest {
		return a.mismatch()
	}
	d.change(func() {
		d.next = next
		d.joined++
	})
	return nil
}

// passHistory reads and writes it in the order of the records, which completes the segment's digest.
func (a *arrival) passHistory() (next int64, err error) {
	d := a.decoder
	next = d.next // Only this stage changes it.
	for _, p := range a.pieces {
		switch {
		case isFromHistory(p):
			err = d.readHistory(p, next)
			p.hashBlocks()
		case p.isNew():
			err = d.history.write(next, p.data)
			next += int64(p.blocks())
		}
		if err != nil {
			return 0, err
		}
	}
	if a.digest == nil {
		a.digest = new(a.sum())
	}
	return next, nil
}
