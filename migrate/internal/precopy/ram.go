package precopy

import (
	"bytes"
	"encoding/binary"
	"errors"

	"handoff/migrate/internal/qemustream"
)

type ramState struct {
	id                   uint32
	hasStarted, hasEnded bool
	// block is the one that the main stream named last.
	block string
	// marksSyncs is false for older machine types, whose channels sync at the end of each section.
	marksSyncs bool
}

// ramSetup passes on the list of RAM blocks.
func (f *flattener) ramSetup(id uint32) error {
	word := f.in.Uint64()
	if f.in.err == nil && word%pageSize != qemustream.FlagMemorySize {
		return unknown("memory that begins with flags %#x", int(word%pageSize))
	}
	setup := bytes.Clone(f.in.release())
	for listed := uint64(0); listed < word-qemustream.FlagMemorySize && f.in.err == nil; {
		f.in.Name()
		listed += f.in.Uint64()
		setup = append(setup, f.in.release()...)
		f.skipHugePageSize()
	}
	if f.in.err != nil {
		return f.in.err
	}
	setup = binary.BigEndian.AppendUint64(setup, qemustream.FlagEndOfSection)
	if _, err := f.out.Write(append(setup, qemustream.Footer(id)...)); err != nil {
		return err
	}
	f.ram.id = id
	f.ram.hasStarted = true
	f.out.setSection(id)
	return f.ramSection(qemustream.SectionStart)
}

// skipHugePageSize drops what post-copy adds for a block on huge pages. Nothing marks it, but
// the next name would begin with its length, and the next record would have flags.
func (f *flattener) skipHugePageSize() {
	if !f.PostCopy {
		return
	}
	next := f.in.peek(qemustream.WordSize)
	if next[0] == 0 && binary.BigEndian.Uint64(next)%pageSize == 0 {
		f.in.take(qemustream.WordSize)
		f.in.release()
	}
}

func (f *flattener) ramSection(kind byte) error {
	for {
		f.in.release()
		word := f.in.Uint64()
		var err error
		switch {
		case f.in.err != nil:
			return f.in.err
		case word == qemustream.FlagEndOfSection:
			return f.endRAMSection(kind)
		case word == qemustream.FlagMultifdFlush:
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
	if word&qemustream.FlagContinue == 0 {
		f.ram.block = f.in.Name()
	}
	word &^= qemustream.FlagContinue
	f.in.release()
	if !f.in.Page(word % pageSize) {
		return unknown("a page with flags %#x", int(word%pageSize))
	}
	if f.in.err != nil {
		return f.in.err
	}
	return f.out.writePages(f.ram.block, pageRecord{word, f.in.release()})
}

func (f *flattener) endRAMSection(kind byte) error {
	if !f.ram.marksSyncs {
		if err := f.channels.sync(); err != nil {
			return err
		}
	}
	footer := qemustream.Footer(f.ram.id)
	if !bytes.Equal(f.in.take(len(footer)), footer) && f.in.err == nil {
		return errors.New("a section of QEMU's memory lacks its footer")
	}
	f.in.release()
	if f.in.err != nil {
		return f.in.err
	}
	if kind != qemustream.SectionEnd {
		return f.out.flush()
	}
	f.ram.hasEnded = true
	return f.out.endMemory()
}
