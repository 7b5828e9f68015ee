package reduce

import (
	"encoding/binary"
	"errors"
	"fmt"
)

type operation uint8

const (
	opLiteral  operation = iota // whole blocks, which join the history
	opFragment                  // bytes that do not join it, such as less than a block
	opZero
	opHistory // whole blocks, from the history
	opBase    // whole blocks, from a base
	opOpaque
	opBarrier // offset holds the barrier
	opStored  // like opLiteral, but left out of compression
	opDelta   // like opLiteral, but coded against blocks of a base
	opX86     // like opLiteral, but with addresses in place of distances
	// These three take up the decoder's offers, and only an encoder that asks writes them.
	opHeld     // whole blocks, from its library
	opBorrowed // like opHeld, but they join the history
	opPatched  // like opLiteral, but coded against blocks of its library
	operations
)

const (
	maxRecords = 1 << 14
	// maxContent limits what one segment stands for, zeroes aside.
	maxContent = 4 << 20
	maxOffset  = 1 << 60
	maxTable   = maxRecords * (2 + 4*binary.MaxVarintLen64)
)

var errMalformed = errors.New("malformed segment")

// A record is one run of writes of the same kind.
type record struct {
	op     operation
	base   uint8
	hint   bool
	space  Space
	offset int64
	length int64
	from   int64 // the first block's number in the history or the base, or its offer's
}

func (r record) blocks() int { return int(r.length / BlockSize) }

func (r record) takesOffers() bool { return r.op == opHeld || r.op == opBorrowed || r.op == opPatched }

func (r record) refers() bool {
	return r.op == opHistory || r.op == opBase || r.op == opDelta || r.takesOffers()
}

// isNew reports whether the record's blocks join the history.
func (r record) isNew() bool {
	return r.op == opLiteral || r.op == opStored || r.op == opDelta || r.op == opX86 || r.op == opBorrowed || r.op == opPatched
}

func (r record) isWhole() bool { return r.isNew() || r.refers() }

// leadsTo reports whether next writes whole blocks from where r ends.
func (r record) leadsTo(next record) bool {
	return next.isWhole() && !next.hint && next.space == r.space && next.offset == r.offset+r.length
}

func appendRecord(records []record, next record) []record {
	if n := len(records); n > 0 && records[n-1].extend(next) {
		return records
	}
	return append(records, next)
}

// extend grows r by next, if next carries straight on from it.
func (r *record) extend(next record) bool {
	switch {
	case r.op != next.op || r.space != next.space || r.hint != next.hint || r.op == opBarrier:
		return false
	case r.op == opFragment && (r.length%BlockSize != 0 || next.length != BlockSize):
		return false
	case r.op != opOpaque && r.offset+r.length != next.offset:
		return false
	case r.refers() && (r.base != next.base || r.from+int64(r.blocks()) != next.from):
		return false
	}
	r.length += next.length
	return true
}

// A cursor predicts a record from those before it, so that the table holds small
// differences.
type cursor struct {
	offset int64
	// These are where the last references of each kind ended.
	bases                  [MaxBases]int64
	history, blocks, likes int64
}

func (c *cursor) source(r record) *int64 {
	switch r.op {
	case opHistory:
		return &c.history
	case opHeld, opBorrowed:
		return &c.blocks
	case opPatched:
		return &c.likes
	}
	return &c.bases[r.base]
}

func (c *cursor) pass(r record) {
	if r.op != opOpaque && r.op != opBarrier {
		c.offset = r.offset + r.length
	}
	if r.refers() {
		*c.source(r) = r.from + int64(r.blocks())
	}
}

func encodeTable(records []record) (table []byte) {
	var c cursor
	for _, r := range records {
		table = append(table, byte(r.op)|r.base<<4)
		space := uint64(r.space) << 1
		if r.hint {
			space++
		}
		table = binary.AppendUvarint(table, space)
		table = binary.AppendUvarint(table, uint64(r.length))
		if r.op != opOpaque {
			table = binary.AppendVarint(table, r.offset-c.offset)
		}
		if r.refers() {
			table = binary.AppendVarint(table, r.from-*c.source(r))
		}
		c.pass(r)
	}
	return table
}

// parseTable also returns the size of the content that the records stand for.
func parseTable(table []byte, limit int64) (records []record, content int64, err error) {
	var c cursor
	for in := (varintReader{rest: table}); len(in.rest) > 0; {
		r := record{op: operation(in.rest[0] & 15), base: in.rest[0] >> 4}
		in.rest = in.rest[1:]
		space := in.unsigned(1<<17 - 1)
		r.space, r.hint = Space(space>>1), space&1 != 0
		r.length = in.unsigned(maxOffset)
		if r.op != opOpaque {
			r.offset = c.offset + in.signed()
		}
		if r.refers() {
			r.from = *c.source(r) + in.signed()
		}
		if r.op != opZero {
			content += r.length
		}
		if in.failed || !r.valid() || content > limit || len(records) == maxRecords {
			return nil, 0, fmt.Errorf("%w: record %d is out of range", errMalformed, len(records))
		}
		c.pass(r)
		records = append(records, r)
	}
	return records, content, nil
}

func (r record) valid() bool {
	if r.op >= operations || r.offset < 0 || r.offset > maxOffset || r.from < 0 || r.from > maxOffset {
		return false
	}
	switch {
	case r.isWhole():
		return r.length > 0 && r.length%BlockSize == 0
	case r.op == opBarrier:
		return r.length == 0 && r.offset <= 255
	default:
		return r.length > 0
	}
}

// A varintReader reads varints, and remembers whether any was bad.
type varintReader struct {
	rest   []byte
	failed bool
}

func (v *varintReader) unsigned(limit uint64) int64 {
	value, size := binary.Uvarint(v.rest)
	if size <= 0 || value > limit {
		v.failed = true
		return 0
	}
	v.rest = v.rest[size:]
	return int64(value)
}

func (v *varintReader) signed() int64 {
	zigzag := v.unsigned(4 * maxOffset)
	return zigzag>>1 ^ -(zigzag & 1)
}
