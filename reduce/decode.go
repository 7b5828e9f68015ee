package reduce

import (
	"errors"
	"fmt"
	"io"
	"slices"
)

// A segment passes four stages, and the sink sees none of it before the last:
//
//  1. unpack  (runs ahead of the others)
//  2. resolve (references become content)
//  3. verify  (with repairs, if need be)
//  4. deliver
type decoder struct {
	wire    Wire
	bases   []Base
	history *blockHistory
	sink    Sink

	number  uint64
	content []byte
	witness []byte
	based   []basedBlock
}

type unpacked struct {
	header
	plain []byte
	err   error
}

// Decode gives sink the writes that an encoder was given, until the wire ends
// between two segments or something fails. After a failure, close the wire.
func Decode(wire Wire, common Common, spill Spill, sink Sink) error {
	if common.HistoryBlocks < 1 || common.HistoryBlocks > MaxHistoryBlocks {
		return fmt.Errorf("a history of %d blocks is outside 1 to %d", common.HistoryBlocks, MaxHistoryBlocks)
	}
	history, err := newBlockHistory(spill, common.HistoryBlocks)
	if err != nil {
		return err
	}
	d := &decoder{wire: wire, bases: common.Bases, history: history, sink: sink}
	ahead, done := make(chan unpacked, 1), make(chan struct{})
	defer close(done)
	go unpackAll(wire.Segments, ahead, done)
	for ; ; d.number++ {
		next := <-ahead
		if errors.Is(next.err, io.EOF) && !errors.Is(next.err, errMalformed) {
			return nil
		}
		if next.err != nil {
			return next.err
		}
		if err := d.apply(next); err != nil {
			return err
		}
		if _, err := wire.Segments.Write([]byte{1}); err != nil {
			return err
		}
	}
}

func unpackAll(r io.Reader, ahead chan<- unpacked, done <-chan struct{}) {
	for {
		var next unpacked
		f, err := readFrame(r)
		if next.err = err; err == nil {
			next.header = f.header
			next.plain, next.err = f.unpack()
		}
		select {
		case ahead <- next:
		case <-done:
			return
		}
		if next.err != nil {
			return
		}
	}
}

func (d *decoder) apply(s unpacked) error {
	table, literals := s.plain[:s.TableSize], s.plain[s.TableSize:]
	records, size, err := parseTable(table)
	if err != nil {
		return err
	}
	d.content, d.witness, d.based = slices.Grow(d.content[:0], int(size)), d.witness[:0], d.based[:0]
	for _, r := range records {
		if literals, err = d.resolve(r, literals); err != nil {
			return err
		}
	}
	if err := d.repair(func() bool { return segmentDigest(table, d.witness) == s.Digest }); err != nil {
		return err
	}
	return d.deliver(records)
}

// resolve appends a record's content, and returns the literals that it left.
func (d *decoder) resolve(r record, literals []byte) (_ []byte, err error) {
	if r.op == opZero || r.op == opBarrier {
		return literals, nil
	}
	at := len(d.content)
	d.content = d.content[:at+int(r.length)]
	data := d.content[at:]
	if !r.refers() {
		if copy(data, literals) < len(data) {
			return nil, fmt.Errorf("%w: too few literals", errMalformed)
		}
		literals = literals[len(data):]
	}
	switch r.op {
	case opBase:
		return literals, d.resolveBase(r, at)
	case opLiteral:
		err = d.history.add(data)
	case opHistory:
		err = d.history.read(r.from, data)
	default:
		d.witness = append(d.witness, data...)
		return literals, nil
	}
	for block := range slices.Chunk(data, BlockSize) {
		digest := Sum(block)
		d.witness = append(d.witness, digest[:]...)
	}
	return literals, err
}

func (d *decoder) resolveBase(r record, at int) error {
	if int(r.base) >= len(d.bases) {
		return fmt.Errorf("%w: no base %d", errMalformed, r.base)
	}
	digests := make([]Digest, r.blocks())
	damaged := d.bases[r.base].Read(r.from, d.content[at:], digests)
	first := len(d.based)
	for i, digest := range digests {
		d.based = append(d.based, basedBlock{content: at + i*BlockSize, witness: len(d.witness)})
		d.witness = append(d.witness, digest[:]...)
	}
	for _, i := range damaged {
		d.based[first+i].damaged = true
	}
	return nil
}

func (d *decoder) deliver(records []record) error {
	content := d.content
	for _, r := range records {
		var err error
		switch r.op {
		case opZero:
			err = d.sink.Zero(r.space, r.offset, r.length)
		case opBarrier:
			err = d.sink.Barrier(r.space, Barrier(r.offset))
		case opOpaque:
			err = d.sink.Opaque(r.space, content[:r.length])
			content = content[r.length:]
		default:
			err = d.sink.Write(r.space, r.offset, content[:r.length])
			content = content[r.length:]
		}
		if err != nil {
			return err
		}
	}
	return nil
}
