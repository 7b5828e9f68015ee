package precopy

import (
	"bufio"
	"fmt"
	"io"
	"slices"

	"handoff/migrate/internal/qemustream"
)

// A reader holds what it has read, until that is released. After an error it yields zeroes.
type reader struct {
	*bufio.Reader
	qemustream.Fields
	held []byte
	err  error
}

func newReader(from io.Reader) *reader {
	r := &reader{Reader: bufio.NewReaderSize(from, bufferSize)}
	r.Fields = r.take
	return r
}

// take returns bytes that are valid until the next release.
func (r *reader) take(size int) []byte {
	from := len(r.held)
	if r.err == nil && from+size > maxHeld {
		r.err = fmt.Errorf("a part of QEMU's stream is over the limit of %d bytes", maxHeld)
	}
	if r.err != nil {
		return make([]byte, min(size, pageSize))
	}
	r.held = slices.Grow(r.held, size)[:from+size]
	if _, err := io.ReadFull(r.Reader, r.held[from:]); err != nil {
		r.err = ErrCutShort
		clear(r.held[from:])
	}
	return r.held[from:]
}

func (r *reader) peek(size int) []byte {
	data, err := r.Peek(size)
	if err != nil {
		r.err = ErrCutShort
		return make([]byte, size)
	}
	return data
}

// release returns bytes that are valid until the next take.
func (r *reader) release() []byte {
	held := r.held
	r.held = r.held[:0]
	return held
}
