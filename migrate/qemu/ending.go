package qemu

import (
	"bytes"
	"encoding/binary"
)

// An Ender is a sink that wants to know when it has had all of a guest. QEMU keeps the
// stream open after that, until the destination has answered.
type Ender interface{ End() }

// Loaded is that answer, which goes on the return path.
const Loaded = "\x00\x01\x00\x04\x00\x00\x00\x00"

// An ending looks for the description that closes most streams: two marks, a length, and a
// JSON object. It holds nothing back, so a stream without one is merely never seen to end.
type ending struct {
	Ender
	tail []byte
	// left is what remains of the latest thing that began like a description.
	left int64
}

func (e *ending) watch(data []byte) {
	const marks, opening, size = "\x00\x06", `{"`, 8
	e.left -= int64(len(data))
	window := append(e.tail, data...) //nolint:gocritic // the tail is replaced below
	for rest := window; len(rest) >= size; rest = rest[1:] {
		if bytes.HasPrefix(rest, []byte(marks)) && string(rest[size-len(opening):size]) == opening {
			length := int64(binary.BigEndian.Uint32(rest[len(marks):]))
			seen := int64(len(rest) - size + len(opening))
			e.left = length - seen
		}
	}
	if e.left == 0 && bytes.HasSuffix(data, []byte("}")) {
		e.End()
	}
	e.tail = bytes.Clone(window[max(0, len(window)-size+1):])
}
