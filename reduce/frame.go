package reduce

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"
)

const (
	formatVersion = 1
)

// A header opens each segment. Three parts follow it:
//
//	dictionaryRefs  a table of the runs of blocks that make the dictionary
//	packed          the table of records, then their literal bytes and deltas, compressed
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
}

func (f *frame) appendTo(buffer []byte) []byte {
	f.Version = formatVersion
	f.RefsSize = uint32(len(f.dictionaryRefs))
	f.PackedSize = uint32(len(f.packed))
	f.StoredSize = uint32(len(f.stored))
	buffer, _ = binary.Append(buffer, binary.BigEndian, &f.header) // This cannot fail, since a header has a fixed size.
	for _, part := range [][]byte{f.dictionaryRefs, f.packed, f.stored} {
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
	if f.Version != formatVersion {
		return nil, fmt.Errorf("segment has format %d; this release reads format %d", f.Version, formatVersion)
	}
	packedFits := f.PlainSize <= maxDictionary && max(f.TableSize, f.PackedSize) <= f.PlainSize
	if !packedFits || f.RefsSize > maxTable || f.StoredSize > maxContent || !f.Mode.known() {
		return nil, fmt.Errorf("%w: its mode is unknown, or a part is over the limit of %d bytes", errMalformed, maxDictionary)
	}
	size := int(f.RefsSize + f.PackedSize + f.StoredSize)
	*buffer = slices.Grow((*buffer)[:0], size)
	body := (*buffer)[:size]
	if _, err := io.ReadFull(r, body); err != nil {
		return nil, fmt.Errorf("%w: cut short: %v", errMalformed, err) //nolint:errorlint // must not pass for a clean io.EOF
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
	plain, err := codecs[f.Mode.Codec].unpack(dictionary, f.packed, (*buffer)[:size:size+slack])
	if err == nil && len(plain) != size {
		err = fmt.Errorf("%d bytes, not %d", len(plain), f.PlainSize)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: decompress %s: %v", errMalformed, f.Mode, err) //nolint:errorlint // as above
	}
	return plain, nil
}
