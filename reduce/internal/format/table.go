package format

import (
	"encoding/binary"
	"fmt"
)

// A cursor predicts an extent from those before it, so that the table holds small
// differences.
type cursor struct {
	offset int64
	// These are where the last references of each kind ended.
	bases                   [MaxBases]int64
	history, found, patched int64
}

func (c *cursor) lastEnd(e Extent) *int64 {
	switch e.Op {
	case OpHistory:
		return &c.history
	case OpFound, OpFoundToHistory:
		return &c.found
	case OpPatched:
		return &c.patched
	}
	return &c.bases[e.Base]
}

func (c *cursor) advance(e Extent) {
	if e.Op != OpOpaque && e.Op != OpBarrier {
		c.offset = e.Offset + e.Length
	}
	if e.refers() {
		*c.lastEnd(e) = e.From + int64(e.Blocks())
	}
}

// EncodeTable writes extents as a table.
func EncodeTable(extents []Extent) (table []byte) {
	var c cursor
	for _, e := range extents {
		table = append(table, byte(e.Op)|e.Base<<4)
		space := uint64(e.Space) << 1
		if e.IsReadAhead {
			space++
		}
		table = binary.AppendUvarint(table, space)
		table = binary.AppendUvarint(table, uint64(e.Length))
		if e.Op != OpOpaque {
			table = binary.AppendVarint(table, e.Offset-c.offset)
		}
		if e.refers() {
			table = binary.AppendVarint(table, e.From-*c.lastEnd(e))
		}
		c.advance(e)
	}
	return table
}

// ParseTable also returns the size of the content that the extents stand for, which may be at most limit.
func ParseTable(table []byte, limit int64) (extents []Extent, content int64, err error) {
	var c cursor
	for in := (Reader{Rest: table}); len(in.Rest) > 0; {
		e := Extent{Op: Op(in.Rest[0] & 15), Base: in.Rest[0] >> 4}
		in.Rest = in.Rest[1:]
		space := in.Unsigned(1<<17 - 1)
		e.Space = Space(space >> 1)
		e.IsReadAhead = space&1 != 0
		e.Length = in.Unsigned(maxOffset)
		if e.Op != OpOpaque {
			e.Offset = c.offset + in.signed()
		}
		if e.refers() {
			e.From = *c.lastEnd(e) + in.signed()
		}
		if e.Op != OpZero {
			content += e.Length
		}
		if in.Failed || !e.valid() || content > limit || len(extents) == MaxExtents {
			return nil, 0, fmt.Errorf("%w: extent %d is out of range", ErrMalformed, len(extents))
		}
		c.advance(e)
		extents = append(extents, e)
	}
	return extents, content, nil
}

func (e Extent) valid() bool {
	if e.Op >= ops || e.Offset < 0 || e.Offset > maxOffset || e.From < 0 || e.From > maxOffset {
		return false
	}
	switch {
	case e.IsWhole():
		return e.Length > 0 && e.Length%BlockSize == 0
	case e.Op == OpBarrier:
		return e.Length == 0 && e.Offset <= 255
	default:
		return e.Length > 0
	}
}
