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

	"handoff/reduce"
)

const (
	magic = "QEVM\x00\x00\x00\x03"

	sectionStart         = 1
	sectionPart          = 2
	sectionEnd           = 3
	sectionFull          = 4
	subsection           = 5
	sectionConfiguration = 7
	sectionCommand       = 8
	sectionFooter        = 0x7e

	flagZero         = 0x02
	flagMemorySize   = 0x04
	flagPage         = 0x08
	flagEndOfSection = 0x10
	flagContinue     = 0x20
	flagXBZRLE       = 0x40
	flagCompressed   = 0x100
	flagMultifdFlush = 0x200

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
	if string(p.peek(len(magic))) == magic {
		p.pass(len(magic))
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

func (p *parser) uint16() int    { return int(binary.BigEndian.Uint16(p.pass(2))) }
func (p *parser) uint32() uint32 { return binary.BigEndian.Uint32(p.pass(4)) }
func (p *parser) name() string   { return string(p.pass(int(p.pass(1)[0]))) }

func (p *parser) giveUp() {
	if p.err == nil {
		p.err = errUnknown
	}
}

// section reports whether it was the last one with memory in it.
func (p *parser) section() (last bool) {
	switch kind := p.pass(1)[0]; kind {
	case sectionConfiguration:
		p.pass(int(p.uint32()))
	case subsection:
		p.configurationSubsection()
	case sectionCommand:
		p.uint16()
		p.pass(p.uint16())
	case sectionFooter:
		p.uint32()
	case sectionStart, sectionFull:
		id := p.uint32()
		if p.name() == "ram" && kind == sectionStart {
			p.ramSection, p.sawRAM = id, true
		}
		p.pass(8)
		p.body(id)
	case sectionPart, sectionEnd:
		return p.body(p.uint32()) && kind == sectionEnd
	default:
		p.giveUp()
	}
	return false
}

func (p *parser) configurationSubsection() {
	name := p.name()
	p.uint32()
	switch name {
	case "configuration/uuid":
		p.pass(16)
	case "configuration/target-page-bits":
		if bits := p.uint32(); uint64(1)<<bits != pageSize {
			p.giveUp()
		}
	default:
		p.giveUp()
	}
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
	footer := binary.BigEndian.AppendUint32([]byte{sectionFooter}, id)
	for p.peek(1); p.err == nil; p.peek(1) {
		buffered := p.peek(p.in.Buffered())
		switch at := bytes.IndexByte(buffered, sectionFooter); {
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
	case flagEndOfSection:
		return false
	case flagMultifdFlush:
	case flagMemorySize:
		p.blockList(offset)
	default:
		p.opaquePage(flags)
	}
	return true
}

// page takes the two kinds of record that Builder can write again.
func (p *parser) page(flags uint64, address int64) bool {
	switch {
	case flags == flagPage|flagContinue:
		pages := p.pageRun()
		if len(pages) == 0 {
			return false
		}
		p.consume(pageRecord*len(pages), p.writeAll(pages))
	case flags == flagZero|flagContinue && p.peek(zeroRecord)[8] == 0:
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

// pageRun returns the pages of data that come next, of those that have come.
func (p *parser) pageRun() []reduce.Block {
	p.batch = p.batch[:0]
	p.peek(pageRecord)
	for records := p.peek(p.in.Buffered()); p.err == nil && len(records) >= pageRecord; records = records[pageRecord:] {
		word, data := binary.BigEndian.Uint64(records), records[8:pageRecord]
		// A page of zeroes that QEMU sent in full stays opaque, or it would be rebuilt as a zero record.
		if word%pageSize != flagPage|flagContinue || word >= 1<<offsetBits || reduce.IsZero(data) {
			break
		}
		p.batch = append(p.batch, reduce.Block{Offset: p.block<<offsetBits | int64(word&^(pageSize-1)), Data: data})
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

// zeroRun counts the zero pages that follow on from each other, of those that have come.
func (p *parser) zeroRun() (count int) {
	records := p.peek(max(p.in.Buffered(), zeroRecord))
	for word := binary.BigEndian.Uint64(records); len(records) >= zeroRecord && word < 1<<offsetBits &&
		binary.BigEndian.Uint64(records) == word && records[8] == 0; word += pageSize {
		records, count = records[zeroRecord:], count+1
	}
	return count
}

func (p *parser) blockList(total uint64) {
	var sizes []int64
	for listed := uint64(0); listed < total && p.err == nil; {
		if len(sizes) == maxBlocks {
			p.giveUp()
		}
		p.blocks[p.name()] = int64(len(sizes))
		size := binary.BigEndian.Uint64(p.pass(8))
		sizes = append(sizes, int64(size))
		listed += size
	}
	if lister, wants := p.sink.(BlockLister); wants && p.err == nil {
		lister.ListBlocks(sizes)
	}
}

func (p *parser) opaquePage(flags uint64) {
	if flags&flagContinue == 0 {
		p.block = p.blocks[p.name()]
	}
	switch flags &^ flagContinue {
	case flagZero:
		p.pass(1)
	case flagPage:
		p.pass(pageSize)
	case flagXBZRLE:
		p.pass(1)
		p.pass(p.uint16())
	case flagCompressed:
		p.pass(int(p.uint32()))
	default:
		p.giveUp()
	}
}
