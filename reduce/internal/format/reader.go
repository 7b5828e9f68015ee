package format

import "encoding/binary"

// A Reader reads fields from Rest. After a field that is cut short or out of range, Failed stays set.
type Reader struct {
	Rest   []byte
	Failed bool
}

// Unsigned reads a varint of at most limit.
func (r *Reader) Unsigned(limit uint64) int64 {
	value, size := binary.Uvarint(r.Rest)
	if size <= 0 || value > limit {
		r.Failed = true
		return 0
	}
	r.Rest = r.Rest[size:]
	return int64(value)
}

func (r *Reader) signed() int64 {
	zigzag := r.Unsigned(4 * maxOffset)
	return zigzag>>1 ^ -(zigzag & 1)
}

// Bytes returns the next count bytes, or nil if there are fewer.
func (r *Reader) Bytes(count int64) []byte {
	if count > int64(len(r.Rest)) {
		r.Failed = true
		return nil
	}
	taken := r.Rest[:count]
	r.Rest = r.Rest[count:]
	return taken
}

// Byte returns the next byte, or 0 if there is none.
func (r *Reader) Byte() byte {
	if taken := r.Bytes(1); taken != nil {
		return taken[0]
	}
	return 0
}

// Finish fails if any field was bad, or if bytes are left over.
func (r *Reader) Finish() error {
	if r.Failed || len(r.Rest) > 0 {
		return ErrMalformed
	}
	return nil
}
