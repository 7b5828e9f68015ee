package reduce

import (
	"encoding/binary"
	"fmt"
	"io"
)

const (
	formatVersion = 1
	maxPlain      = maxTable + maxContent
)

// A header opens each segment on the wire. The packed body that follows it
// holds the table of records, then their literal bytes.
type header struct {
	Version    uint8
	Mode       Mode
	TableSize  uint32
	PlainSize  uint32
	PackedSize uint32
	// Digest covers the table, the digest of each whole block and all other
	// bytes, so it checks references as well as literals.
	Digest Digest
}

type frame struct {
	header
	packed []byte
}

func (f *frame) writeTo(w io.Writer) (int, error) {
	f.Version, f.PackedSize = formatVersion, uint32(len(f.packed))
	encoded, err := binary.Append(nil, binary.BigEndian, &f.header)
	if err != nil {
		return 0, err
	}
	return w.Write(append(encoded, f.packed...))
}

func readFrame(r io.Reader) (*frame, error) {
	var f frame
	if err := binary.Read(r, binary.BigEndian, &f.header); err != nil {
		return nil, err
	}
	if f.Version != formatVersion {
		return nil, fmt.Errorf("segment has format %d; this release reads format %d", f.Version, formatVersion)
	}
	if f.PlainSize > maxPlain || f.TableSize > f.PlainSize || f.PackedSize > f.PlainSize {
		return nil, fmt.Errorf("%w: %d bytes packed, %d plain, over the limit of %d", errMalformed, f.PackedSize, f.PlainSize, maxPlain)
	}
	f.packed = make([]byte, f.PackedSize)
	if _, err := io.ReadFull(r, f.packed); err != nil {
		return nil, fmt.Errorf("%w: cut short: %v", errMalformed, err) //nolint:errorlint // must not pass for a clean io.EOF
	}
	return &f, nil
}
