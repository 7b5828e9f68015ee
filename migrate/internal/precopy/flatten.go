// Package precopy turns what QEMU sends with --parallel or --postcopy into the one plain stream
// that it sends without them. The rest of Handoff, and the destination's QEMU, see only that.
//
//	flatten.go   reads the main stream, section by section
//	ram.go       reads its sections of memory
//	channel.go   reads the multifd channels of --parallel
//	postcopy.go  keeps the devices' state, which post-copy sends early, for the end
//	output.go    puts pages from all of them into sections of its own
package precopy

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"handoff/migrate/internal/qemustream"
)

const (
	pageSize   = qemustream.PageSize
	bufferSize = 256 << 10
	// maxHeld bounds a device's section, and the state of all devices.
	maxHeld = 256 << 20
)

// ErrCutShort means that QEMU has closed a connection early.
var ErrCutShort = errors.New("QEMU's stream was cut short")

// A Migration is QEMU's connections.
type Migration struct {
	Main io.Reader
	// Channels are those of --parallel.
	Channels []io.Reader
	// PostCopy means that QEMU may switch to post-copy.
	PostCopy bool
	// Switched is called when it has, with the answers that it awaits on its return path.
	Switched func(answers []byte)
}

type flattener struct {
	Migration
	in       *reader
	out      *output
	channels *channelSet

	// iterative has the IDs of the sections that come in parts.
	iterative []uint32
	ram       ramState
	// devices is nil until QEMU switches to post-copy.
	devices []byte
}

// Flatten writes the plain stream.
func Flatten(to io.Writer, m Migration) error {
	f := &flattener{Migration: m, in: newReader(m.Main), out: newOutput(to)}
	f.channels = startChannels(m.Channels, f.out)
	defer f.channels.draining.Set()
	defer f.out.close()

	f.in.take(len(qemustream.Magic))
	if err := f.passOn(); err != nil {
		return err
	}
	for !f.ram.hasEnded || f.devices != nil {
		kind := f.in.Byte()
		if f.in.err != nil {
			return f.in.err
		}
		if kind == qemustream.EOF && f.ram.hasEnded {
			return f.endPostCopy()
		}
		if err := f.section(kind); err != nil {
			return err
		}
	}
	return f.passTheRest()
}

// passTheRest is for all that follows memory, in a migration that has not switched.
func (f *flattener) passTheRest() error {
	f.channels.draining.Set()
	// QEMU may close with a reset once it has its answer. The destination checks what came.
	_, _ = f.in.WriteTo(f.out)
	return f.channels.readers.Wait() // They end once QEMU has closed every channel.
}

// passOn writes what has been read since the last time, as it is.
func (f *flattener) passOn() error {
	if f.in.err != nil {
		return f.in.err
	}
	_, err := f.out.Write(f.in.release())
	return err
}

func (f *flattener) section(kind byte) error {
	switch kind {
	case qemustream.SectionConfiguration:
		f.in.Configuration()
		return f.passOn()
	case qemustream.Subsection:
		if err := f.in.Subsection(); err != nil && f.in.err == nil {
			return unknownPart(err)
		}
		return f.passOn()
	case qemustream.SectionCommand:
		return f.command()
	case qemustream.SectionStart, qemustream.SectionFull:
		return f.firstPart(kind)
	case qemustream.SectionPart, qemustream.SectionEnd:
		id := f.in.Uint32()
		if f.ram.hasStarted && id == f.ram.id {
			return f.ramSection(kind)
		}
		return f.deviceSection(kind, id)
	}
	return unknown("a section of type %d", int(kind))
}

func unknown(what string, number int) error { return unknownPart(fmt.Errorf(what, number)) }

func unknownPart(part error) error {
	return fmt.Errorf("this QEMU's stream has %w, which Handoff does not know; "+
		"upgrade Handoff, or migrate without --parallel and --postcopy", part)
}

func (f *flattener) firstPart(kind byte) error {
	id, startsRAM := f.in.SectionHeader(kind)
	if kind == qemustream.SectionStart {
		f.iterative = append(f.iterative, id)
	}
	if startsRAM {
		return f.ramSetup(id)
	}
	return f.deviceSection(kind, id)
}

// deviceSection passes a section on in one piece, so that pages from the channels never wait for
// the end of one that QEMU has yet to flush. Such a section does not state its length.
func (f *flattener) deviceSection(kind byte, id uint32) error {
	footer := qemustream.Footer(id)
	for f.in.err == nil {
		f.in.Byte()
		if bytes.HasSuffix(f.in.held, footer) && f.canFollow(kind) {
			break
		}
	}
	return f.passOn()
}

// canFollow tells a section's footer from the same bytes in its data, by what comes next.
func (f *flattener) canFollow(kind byte) bool {
	switch f.in.peek(1)[0] {
	case qemustream.SectionPart, qemustream.SectionEnd:
		return slices.Contains(f.iterative, binary.BigEndian.Uint32(f.in.peek(5)[1:]))
	case qemustream.SectionStart, qemustream.SectionFull:
		return f.devices == nil
	case qemustream.SectionCommand:
		return f.in.peek(2)[1] == 0
	case qemustream.EOF:
		return kind == qemustream.SectionEnd && f.ram.hasEnded && f.in.Buffered() == 1
	}
	return false
}
