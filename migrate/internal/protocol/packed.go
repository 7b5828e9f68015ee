package protocol

import (
	"bytes"
	"io"

	"github.com/klauspost/compress/flate"
)

// Packed is data that is mostly zeroes, deflated for a message.
type Packed []byte

// Pack deflates data.
func Pack(data []byte) Packed {
	// Neither this level nor a buffer can fail.
	var packed bytes.Buffer
	writer, _ := flate.NewWriter(&packed, flate.BestSpeed)
	_, _ = writer.Write(data)
	_ = writer.Close()
	return packed.Bytes()
}

// Unpack returns at most limit bytes.
func (p Packed) Unpack(limit int64) ([]byte, error) {
	return io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(p)), limit))
}
