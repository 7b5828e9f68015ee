package precopy

import (
	"bytes"
	"encoding/binary"
	"errors"
)

// A record of memory begins with a word that has these flags below the page's offset.
const (
	flagZero         = 0x02
	flagMemorySize   = 0x04
	flagPage         = 0x08
	flagEndOfSection = 0x10
	flagContinue     = 0x20
	flagXBZRLE       = 0x40
	flagCompressed   = 0x100
	flagSync         = 0x200

	wordSize = 8
)

type ramState struct {
	id                   uint32
	hasStarted, hasEnded bool
	// block is the one that the main stream named last.
	block string
	// marksSyncs is false for older machine types, whose channels meet at the end of each section.
	marksSyncs bool
}

// ramSetup passes on the list of RAM blocks.
func (f *flattener) ramSetup(id uint32) error {
	word := f.in.uint64()
	if f.in.err == nil && word%pageSize != flagMemorySize {
		return unknown("memory that begins with flags %#x", int(word%pageSize))
	}
	setup := bytes.Clone(f.in.release())
	for listed := uint64(0); listed < word-flagMemorySize && f.in.err == nil; {
		f.in.name()
		listed += f.in.uint64()
		setup = append(setup, f.in.release()...)
		f.skipHugePageSize()
	}
	if f.in.err != nil {
		return f.in.err
	}
	setup = binary.BigEndian.AppendUint64(setup, flagEndOfSection)
	if _, err := f.out.Write(append(setup, footerOf(id)...)); err != nil {
		return err
	}
	f.ram.id = id
	f.ram.hasStarted = true
	f.out.setSection(id)
	return f.ramSection(sectionStart)
}

// skipHugePageSize drops what post-copy adds for a block on huge pages. Nothing marks it, but
// the next name would begin with its length, and the next record would have flags.
func (f *flattener) skipHugePageSize() {
	if !f.PostCopy {
		return
	}
	next := f.in.peek(wordSize)
	if next[0] == 0 && binary.BigEndian.Uint64(next)%pageSize == 0 {
		f.in.take(wordSize)
		f.in.release()
	}
}

func (f *flattener) ramSection(kind byte) error {
	for {
		f.in.release()
		word := f.in.uint64()
		var err error
		switch {
		case f.in.err != nil:
			return f.in.err
		case word == flagEndOfSection:
			return f.endRAMSection(kind)
		case word == flagSync:
			f.ram.marksSyncs = true
			err = f.channels.sync()
		default:
			err = f.page(word)
		}
		if err != nil {
			return err
		}
	}
}

func (f *flattener) page(word uint64) error {
	if word&flagContinue == 0 {
		f.ram.block = f.in.name()
	}
	word &^= flagContinue
	f.in.release()
	switch word % pageSize {
	case flagZero:
		f.in.byte()
	case flagPage:
		f.in.take(pageSize)
	case flagXBZRLE:
		f.in.byte()
		f.in.take(int(f.in.uint16()))
	case flagCompressed:
		f.in.take(int(f.in.uint32()))
	default:
		return unknown("a page with flags %#x", int(word%pageSize))
	}
	if f.in.err != nil {
		return f.in.err
	}
	return f.out.writePages(f.ram.block, record{word, f.in.release()})
}

func (f *flattener) endRAMSection(kind byte) error {
	if !f.ram.marksSyncs {
		if err := f.channels.sync(); err != nil {
			return err
		}
	}
	footer := footerOf(f.ram.id)
	if !bytes.Equal(f.in.take(len(footer)), footer) && f.in.err == nil {
		return errors.New("a section of QEMU's memory lacks its footer")
	}
	f.in.release()
	if f.in.err != nil {
		return f.in.err
	}
	if kind != sectionEnd {
		return f.out.flush()
	}
	f.ram.hasEnded = true
	return f.out.endMemory()
}
