package qemu

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"handoff/migrate/internal/qemustream"
)

// A Builder writes the stream that Parse read.
type Builder struct {
	out     *bufio.Writer
	flushed Checksum
}

// NewBuilder returns a Builder that buffers until Flush.
func NewBuilder(w io.Writer) *Builder {
	b := &Builder{}
	b.out = bufio.NewWriterSize(io.MultiWriter(w, &b.flushed), bufferSize)
	return b
}

// Check fails unless what has been flushed is the stream with this checksum.
func (b *Builder) Check(want Checksum) error {
	if b.flushed != want {
		return fmt.Errorf("the guest's memory left as %+v and arrived as %+v, which is a bug in Handoff",
			want, b.flushed)
	}
	return nil
}

func wholePages(address, length int64) error {
	if address%pageSize != 0 || length%pageSize != 0 || length > 1<<offsetBits {
		return fmt.Errorf("%d bytes of memory at %#x are not whole pages", length, address)
	}
	return nil
}

func (b *Builder) record(address int64, flag uint64, data []byte) error {
	word := uint64(address)%(1<<offsetBits) | flag | qemustream.FlagContinue
	if _, err := b.out.Write(binary.BigEndian.AppendUint64(b.out.AvailableBuffer(), word)); err != nil {
		return err
	}
	return b.Opaque(data)
}

// Write adds pages.
func (b *Builder) Write(address int64, data []byte) error {
	if err := wholePages(address, int64(len(data))); err != nil {
		return err
	}
	for page := range slices.Chunk(data, pageSize) {
		if err := b.record(address, qemustream.FlagPage, page); err != nil {
			return err
		}
		address += pageSize
	}
	return nil
}

// Zero adds pages of zeroes, in QEMU's short form.
func (b *Builder) Zero(address, length int64) error {
	err := wholePages(address, length)
	for end := address + length; address < end && err == nil; address += pageSize {
		err = b.record(address, qemustream.FlagZero, zeroes[:1])
	}
	return err
}

// Opaque adds bytes as they are.
func (b *Builder) Opaque(data []byte) error {
	_, err := b.out.Write(data)
	return err
}

// Flush writes out what is buffered.
func (b *Builder) Flush() error { return b.out.Flush() }
