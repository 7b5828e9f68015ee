// Package qemu turns QEMU's migration stream into blocks, and back.
//
// A page becomes a write, and every other byte stays opaque. The stream that
// comes back is the same to the byte, even where the parser misreads it: a
// misreading can only cost deduplication.
package qemu

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"handoff/migrate/internal/qemustream"
	"handoff/reduce"
)

const (
	pageSize = reduce.BlockSize
	// An address holds the number of a RAM block above an offset in it.
	offsetBits = 48
	maxBlocks  = 1 << 11
	bufferSize = 256 << 10
)

// Address returns where a byte of a RAM block is written. QEMU lists the largest block first.
func Address(block int, offset int64) int64 { return int64(block)<<offsetBits | offset }

// A BlockLister is a sink that wants the sizes of the RAM blocks, in the order of their numbers.
type BlockLister interface{ ListBlocks(sizes []int64) }

// A BatchWriter is a sink that takes all the pages that have come in a row, in place of Write.
type BatchWriter interface {
	WriteBlocks(reduce.Space, []reduce.Block) error
}

// errUnknown makes the rest of the stream opaque.
var errUnknown = errors.New("unknown part of the stream")

type parser struct {
	in    *bufio.Reader
	space reduce.Space
	sink  reduce.Sink
	// fields passes on all that it reads as opaque.
	fields qemustream.Fields
	// err is sticky: after it, peek returns zeroes and nothing is consumed.
	err error

	ramSection uint32
	sawRAM     bool
	blocks     map[string]int64
	block      int64
	batch      []reduce.Block
}

// Parse gives all of r to sink. It reports whether it understood the stream as
// far as the last page of memory.
func Parse(r io.Reader, space reduce.Space, sink reduce.Sink) (understood bool, err error) {
	p := &parser{in: bufio.NewReaderSize(r, bufferSize), space: space, sink: sink, blocks: map[string]int64{}}
	p.fields = p.pass
	if string(p.peek(len(qemustream.Magic))) == qemustream.Magic {
		p.pass(len(qemustream.Magic))
		for p.err == nil && !understood {
			understood = p.section() && p.err == nil
		}
	}
	if p.err != nil && !errors.Is(p.err, errUnknown) {
		return false, p.err
	}
	rest := opaqueWriter{parser: p}
	if ender, wants := sink.(Ender); wants && understood {
		rest.ending = &ending{Ender: ender}
	}
	_, err = p.in.WriteTo(rest)
	return understood, err
}

type opaqueWriter struct {
	*parser
	ending *ending // It may be nil.
}

func (w opaqueWriter) Write(data []byte) (int, error) {
	err := w.sink.Opaque(w.space, data)
	if err == nil && w.ending != nil {
		w.ending.watch(data)
	}
	return len(data), err
}

var zeroes [pageRecord]byte

func (p *parser) peek(size int) []byte {
	if p.err == nil {
		data, err := p.in.Peek(size)
		if err == nil {
			return data
		}
		p.err = err
		if errors.Is(err, io.EOF) || errors.Is(err, bufio.ErrBufferFull) {
			p.err = errUnknown
		}
	}
	return zeroes[:min(size, len(zeroes))]
}

func (p *parser) consume(size int, err error) {
	p.err = err
	if err == nil {
		_, p.err = p.in.Discard(size)
	}
}

// pass hands on bytes as opaque. The result is valid until the next peek.
func (p *parser) pass(size int) []byte {
	data := p.peek(size)
	if p.err == nil {
		p.consume(size, p.sink.Opaque(p.space, data))
	}
	return data
}

func (p *parser) giveUp() {
	if p.err == nil {
		p.err = errUnknown
	}
}

// section reports whether it was the last one with memory in it.
func (p *parser) section() (last bool) {
	switch kind := p.fields.Byte(); kind {
	case qemustream.SectionConfiguration:
		p.fields.Configuration()
	case qemustream.Subsection:
		if p.fields.Subsection() != nil {
			p.giveUp()
		}
	case qemustream.SectionCommand:
		p.fields.Command()
	case qemustream.SectionFooter:
		p.fields.Uint32()
	case qemustream.SectionStart, qemustream.SectionFull:
		id, startsRAM := p.fields.SectionHeader(kind)
		if startsRAM {
			p.ramSection = id
			p.sawRAM = true
		}
		p.body(id)
	case qemustream.SectionPart, qemustream.SectionEnd:
		return p.body(p.fields.Uint32()) && kind == qemustream.SectionEnd
	default:
		p.giveUp()
	}
	return false
}

func (p *parser) body(id uint32) (isRAM bool) {
	if !p.sawRAM || id != p.ramSection {
		p.skipToFooter(id)
		return false
	}
	for more := true; more; {
		more = p.record() && p.err == nil
	}
	return true
}

// skipToFooter passes a device's section, which does not state its length.
func (p *parser) skipToFooter(id uint32) {
	footer := qemustream.Footer(id)
	for p.peek(1); p.err == nil; p.peek(1) {
		buffered := p.peek(p.in.Buffered())
		switch at := bytes.IndexByte(buffered, qemustream.SectionFooter); {
		case at < 0:
			p.pass(len(buffered))
		case at > 0:
			p.pass(at)
		case bytes.Equal(p.peek(len(footer)), footer):
			return
		default:
			p.pass(1)
		}
	}
}

// record reports whether the section goes on.
func (p *parser) record() bool {
	word := binary.BigEndian.Uint64(p.peek(8))
	flags := word % pageSize
	offset := word &^ (pageSize - 1)
	if offset < 1<<offsetBits && p.page(flags, p.block<<offsetBits|int64(offset)) {
		return true
	}
	p.pass(8)
	switch flags {
	case qemustream.FlagEndOfSection:
		return false
	case qemustream.FlagMultifdFlush:
	case qemustream.FlagMemorySize:
		p.blockList(offset)
	default:
		p.opaquePage(flags)
	}
	return true
}

// page takes the two kinds of record that Builder can write again.
func (p *parser) page(flags uint64, address int64) bool {
	switch {
	case flags == qemustream.FlagPage|qemustream.FlagContinue:
		pages := p.pageRun()
		if len(pages) == 0 {
			return false
		}
		p.consume(pageRecord*len(pages), p.writeAll(pages))
	case flags == qemustream.FlagZero|qemustream.FlagContinue && p.peek(zeroRecord)[8] == 0:
		count := p.zeroRun()
		if p.err == nil {
			p.consume(zeroRecord*count, p.sink.Zero(p.space, address, int64(count)*pageSize))
		}
	default:
		return false
	}
	return true
}

const (
	pageRecord = 8 + pageSize
	zeroRecord = 9
)

// pageRun returns the pages of data that come next, as far as they are in the buffer.
func (p *parser) pageRun() []reduce.Block {
	p.batch = p.batch[:0]
	p.peek(pageRecord)
	records := p.peek(p.in.Buffered())
	for ; p.err == nil && len(records) >= pageRecord; records = records[pageRecord:] {
		word, data := binary.BigEndian.Uint64(records), records[8:pageRecord]
		// A page of zeroes that QEMU sent in full stays opaque, or it would be rebuilt as a zero record.
		isPage := word%pageSize == qemustream.FlagPage|qemustream.FlagContinue
		if !isPage || word >= 1<<offsetBits || reduce.IsZero(data) {
			break
		}
		address := p.block<<offsetBits | int64(word&^(pageSize-1))
		p.batch = append(p.batch, reduce.Block{Offset: address, Data: data})
	}
	return p.batch
}

func (p *parser) writeAll(pages []reduce.Block) error {
	if batcher, wants := p.sink.(BatchWriter); wants {
		return batcher.WriteBlocks(p.space, pages)
	}
	for _, page := range pages {
		if err := p.sink.Write(p.space, page.Offset, page.Data); err != nil {
			return err
		}
	}
	return nil
}

// zeroRun counts the zero pages that follow on from each other, as far as they are in the buffer.
func (p *parser) zeroRun() (count int) {
	records := p.peek(max(p.in.Buffered(), zeroRecord))
	for word := binary.BigEndian.Uint64(records); len(records) >= zeroRecord; word += pageSize {
		if word >= 1<<offsetBits || binary.BigEndian.Uint64(records) != word || records[8] != 0 {
			break
		}
		records = records[zeroRecord:]
		count++
	}
	return count
}

func (p *parser) blockList(total uint64) {
	var sizes []int64
	for listed := uint64(0); listed < total && p.err == nil; {
		if len(sizes) == maxBlocks {
			p.giveUp()
		}
		p.blocks[p.fields.Name()] = int64(len(sizes))
		size := p.fields.Uint64()
		sizes = append(sizes, int64(size))
		listed += size
	}
	if lister, wants := p.sink.(BlockLister); wants && p.err == nil {
		lister.ListBlocks(sizes)
	}
}

func (p *parser) opaquePage(flags uint64) {
	if flags&qemustream.FlagContinue == 0 {
		p.block = p.blocks[p.fields.Name()]
	}
	if !p.fields.Page(flags) {
		p.giveUp()
	}
}
