package reduce

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
)

// A segment passes four stages, and the sink sees none of it before the last:
//
//  1. unpack  (runs ahead of the others, unless it needs a dictionary)
//  2. resolve (references and deltas become content, with repairs if need be)
//  3. verify
//  4. deliver
type decoder struct {
	wire    Wire
	bases   []Base
	history *blockHistory
	sink    Sink
	keep    func(Mode, Digest, []byte)

	number  uint64
	next    int64         // the history's number for the next new block
	waited  time.Duration // for repairs
	content []byte
}

type unpacked struct {
	*frame
	plain []byte // nil until it is unpacked
	took  time.Duration
	err   error
}

// A piece is a record with its content, and the digests of its blocks.
type piece = baseRead

// Decode gives sink the writes that an encoder was given, until the wire ends
// between two segments or something fails. After a failure, close the wire.
func Decode(wire Wire, common Common, spill Spill, sink Sink) error {
	if common.HistoryBlocks < 1 || common.HistoryBlocks > MaxHistoryBlocks {
		return fmt.Errorf("a history of %d blocks is outside 1 to %d", common.HistoryBlocks, MaxHistoryBlocks)
	}
	d := &decoder{
		wire:    wire,
		bases:   common.Bases,
		history: newBlockHistory(spill, common.HistoryBlocks),
		sink:    sink,
		keep:    common.Keep,
	}
	ahead := make(chan unpacked, 1)
	done := make(chan struct{})
	defer close(done)
	go unpackAll(wire.Segments, ahead, done)
	for ; ; d.number++ {
		next := <-ahead
		if errors.Is(next.err, io.EOF) {
			return nil
		} else if next.err != nil {
			return next.err
		}
		began := time.Now()
		d.waited = 0
		pieces, err := d.resolve(next)
		took := next.took + time.Since(began) - d.waited
		if err == nil {
			d.keepNew(next.Mode, pieces)
			err = d.deliver(pieces)
		}
		if err == nil {
			err = binary.Write(wire.Segments, binary.BigEndian, uint32(took.Microseconds()))
		}
		if err != nil {
			return err
		}
	}
}

func unpackAll(r io.Reader, ahead chan<- unpacked, done <-chan struct{}) {
	for next := (unpacked{}); next.err == nil; {
		next = unpacked{}
		next.frame, next.err = readFrame(r)
		if next.err == nil && len(next.dictionaryRefs) == 0 {
			began := time.Now()
			next.plain, next.err = next.unpack(nil)
			next.took = time.Since(began)
		}
		select {
		case ahead <- next:
		case <-done:
			return
		}
	}
}

// lay gives each record its place in a buffer, and fills those that come from bases.
func (d *decoder) lay(table []byte, limit int64, buffer *[]byte, part uint8) (pieces []piece, err error) {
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
	return pieces, d.readBases(part, based)
}

func (d *decoder) readHistory(p piece) error {
	if p.from < d.next-d.history.capacity || p.from+int64(p.blocks()) > d.next {
		return fmt.Errorf("%w: block %d is not in the history", errMalformed, p.from)
	}
	return d.history.read(p.from, p.data)
}

func (d *decoder) unpackWithDictionary(f *frame) ([]byte, error) {
	var dictionary []byte
	dictionaryRefs, err := d.lay(f.dictionaryRefs, maxDictionary, &dictionary, forDictionary)
	for _, p := range dictionaryRefs {
		if err == nil && p.op != opBase {
			err = d.readHistory(p)
		}
	}
	if err != nil {
		return nil, err
	}
	return f.unpack(dictionary)
}

func (d *decoder) resolve(s unpacked) (pieces []piece, err error) {
	if len(s.dictionaryRefs) > 0 {
		if s.plain, err = d.unpackWithDictionary(s.frame); err != nil {
			return nil, err
		}
	}
	table := s.plain[:s.TableSize]
	if pieces, err = d.lay(table, maxContent, &d.content, forReferences); err != nil {
		return nil, err
	}
	// A delta's place first holds the block that it changes.
	deltas := slices.DeleteFunc(slices.Clone(pieces), func(p piece) bool { return p.op != opDelta })
	if err := d.readBases(forDeltas, deltas); err != nil {
		return nil, err
	}
	literals := &varintReader{rest: s.plain[s.TableSize:]}
	stored := &varintReader{rest: s.stored}
	var digestInput []byte
	for _, p := range pieces {
		if err := d.fill(p, s.Mode, literals, stored); err != nil {
			return nil, err
		}
		if !p.isWhole() {
			digestInput = append(digestInput, p.data...)
		}
		for i := range p.digests {
			if p.op != opBase {
				p.digests[i] = Sum(p.data[i*BlockSize:][:BlockSize])
			}
			digestInput = append(digestInput, p.digests[i][:]...)
		}
	}
	if literals.finish() != nil || stored.finish() != nil || segmentDigest(table, digestInput) != s.Digest {
		return nil, fmt.Errorf("segment %d does not match its digest", d.number)
	}
	return pieces, nil
}

func (d *decoder) fill(p piece, mode Mode, literals, stored *varintReader) error {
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
	case opHistory:
		return d.readHistory(p)
	case opDelta:
		differ, ok := differs[mode.Delta]
		for block := range slices.Chunk(p.data, BlockSize) {
			if !ok || differ.patch(slices.Clone(block), literals.bytes(literals.unsigned(BlockSize)), block) != nil {
				return fmt.Errorf("%w: a delta does not apply", errMalformed)
			}
		}
	}
	if !p.isNew() {
		return nil
	}
	d.next += int64(p.blocks())
	return d.history.write(d.next-int64(p.blocks()), p.data)
}

func (d *decoder) keepNew(mode Mode, pieces []piece) {
	for _, p := range pieces {
		for i := 0; d.keep != nil && p.isNew() && i < p.blocks(); i++ {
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
