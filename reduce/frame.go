package reduce

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/format"
)

const maxTable = format.MaxExtents * format.MaxExtentSize

// A header opens each segment. Three parts follow it:
//
//	dictionaryRefs  a table of the extents that make the dictionary
//	packed          the table of extents, then their literal bytes and deltas, compressed
//	stored          the blocks that would not compress
type header struct {
	Version    uint8
	Mode       Mode
	RefsSize   uint32
	PackedSize uint32
	StoredSize uint32
	// Of the packed part, once it is unpacked.
	TableSize, PlainSize uint32
	// Digest covers the table, the digest of each whole block and all other
	// bytes, so it checks references and deltas as well as literals.
	Digest Digest
}

type frame struct {
	header
	dictionaryRefs, packed, stored []byte
	// literals is the rest of the packed part, in a frame that is written without compression.
	literals []byte
}

// packSegment joins the table and the literals only for a codec, which needs them in one piece.
func packSegment(c *codec.Compressor, mode Mode, table, literals []byte) (*frame, error) {
	if mode.Codec == None {
		size := uint32(len(table) + len(literals))
		return &frame{header: header{Mode: mode, PlainSize: size}, packed: table, literals: literals}, nil
	}
	c.Plain = append(c.Plain[:0], table...)
	c.Plain = append(c.Plain, literals...)
	return packFrame(c, mode, c.Dictionary, c.Plain)
}

// packFrame falls back to no compression where that is smaller. The frame lasts only while the compressor is held.
func packFrame(c *codec.Compressor, mode Mode, dictionary, plain []byte) (*frame, error) {
	packed, err := codec.All[mode.Codec].Pack(c, int(mode.Level), dictionary, plain)
	if err != nil {
		return nil, fmt.Errorf("compress with %s: %w", mode, err)
	}
	if len(packed) > len(plain) {
		mode = Mode{Delta: mode.Delta}
		packed = plain
	}
	return &frame{header: header{Version: sha256Format, Mode: mode, PlainSize: uint32(len(plain))}, packed: packed}, nil
}

func (f *frame) appendTo(buffer []byte) []byte {
	f.RefsSize = uint32(len(f.dictionaryRefs))
	f.PackedSize = uint32(len(f.packed) + len(f.literals))
	f.StoredSize = uint32(len(f.stored))
	// This cannot fail, since a header has a fixed size.
	buffer, _ = binary.Append(buffer, binary.BigEndian, &f.header)
	for _, part := range [][]byte{f.dictionaryRefs, f.packed, f.literals, f.stored} {
		buffer = append(buffer, part...)
	}
	return buffer
}

// readFrame keeps the frame's parts in buffer.
func readFrame(r io.Reader, buffer *[]byte) (*frame, error) {
	var f frame
	if err := binary.Read(r, binary.BigEndian, &f.header); err != nil {
		return nil, err
	}
	if f.Version != sha256Format && f.Version != xxh64Format {
		return nil, fmt.Errorf("segment has format %d; this release reads formats %d and %d",
			f.Version, sha256Format, xxh64Format)
	}
	packedFits := f.PlainSize <= format.MaxDictionary && max(f.TableSize, f.PackedSize) <= f.PlainSize
	if !packedFits || f.RefsSize > maxTable || f.StoredSize > format.MaxContent || !f.Mode.known() {
		return nil, fmt.Errorf("%w: its mode is unknown, or a part is over the limit of %d bytes",
			format.ErrMalformed, format.MaxDictionary)
	}
	body := resize(buffer, int64(f.RefsSize+f.PackedSize+f.StoredSize))
	if _, err := io.ReadFull(r, body); err != nil {
		//nolint:errorlint // must not pass for a clean io.EOF
		return nil, fmt.Errorf("%w: cut short: %v", format.ErrMalformed, err)
	}
	f.dictionaryRefs = body[:f.RefsSize]
	f.packed = body[f.RefsSize:][:f.PackedSize]
	f.stored = body[f.RefsSize+f.PackedSize:]
	return &f, nil
}

// unpack may keep its result in buffer.
func (f *frame) unpack(dictionary []byte, buffer *[]byte) ([]byte, error) {
	const slack = 16 // With this much room to spare, zstd can copy in whole words.
	size := int(f.PlainSize)
	*buffer = slices.Grow((*buffer)[:0], size+slack)
	plain, err := codec.All[f.Mode.Codec].Unpack(dictionary, f.packed, (*buffer)[:size:size+slack])
	if err == nil && len(plain) != size {
		err = fmt.Errorf("%d bytes, not %d", len(plain), f.PlainSize)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: decompress %s: %v", format.ErrMalformed, f.Mode, err) //nolint:errorlint // as above
	}
	return plain, nil
}
