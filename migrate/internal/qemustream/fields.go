package qemustream

import (
	"encoding/binary"
	"fmt"
)

// Footer returns the bytes that close a section.
func Footer(id uint32) []byte { return binary.BigEndian.AppendUint32([]byte{SectionFooter}, id) }

// Fields reads a stream's fields with a function that takes its next size bytes. Once the stream has failed, that
// function returns zeroes, and its owner has the error.
type Fields func(size int) []byte

// Byte reads one byte.
func (take Fields) Byte() byte { return take(1)[0] }

// Uint16 reads a big-endian number.
func (take Fields) Uint16() uint16 { return binary.BigEndian.Uint16(take(2)) }

// Uint32 reads a big-endian number.
func (take Fields) Uint32() uint32 { return binary.BigEndian.Uint32(take(4)) }

// Uint64 reads a big-endian number.
func (take Fields) Uint64() uint64 { return binary.BigEndian.Uint64(take(8)) }

// Name reads a string that follows its length.
func (take Fields) Name() string { return string(take(int(take.Byte()))) }

// Configuration reads what follows SectionConfiguration.
func (take Fields) Configuration() { take(int(take.Uint32())) }

// Subsection reads a subsection of the configuration. Its error names what Handoff does not know in it.
func (take Fields) Subsection() error {
	const uuidSize = 16
	name := take.Name()
	version := take.Uint32()
	switch name {
	case "configuration/uuid":
		take(uuidSize)
	case "configuration/target-page-bits":
		if bits := take.Uint32(); bits != pageBits {
			return fmt.Errorf("pages of %d bits", bits)
		}
	default:
		return fmt.Errorf("a configuration of version %d", version)
	}
	return nil
}

// Command reads what follows SectionCommand.
func (take Fields) Command() (code uint16, arguments []byte) {
	code = take.Uint16()
	return code, take(int(take.Uint16()))
}

// SectionHeader reads what follows SectionStart or SectionFull. It reports whether that begins the guest's memory.
func (take Fields) SectionHeader(kind byte) (id uint32, startsRAM bool) {
	const instanceAndVersion = 8
	id = take.Uint32()
	name := take.Name()
	take(instanceAndVersion)
	return id, kind == SectionStart && name == "ram"
}

// Page reads what follows a page's word and the name of its RAM block. It reports false for flags that it does not
// know, and then reads nothing.
func (take Fields) Page(flags uint64) (isKnown bool) {
	switch flags &^ FlagContinue {
	case FlagZero:
		take(1)
	case FlagPage:
		take(PageSize)
	case FlagXBZRLE:
		take(1)
		take(int(take.Uint16()))
	case FlagCompressed:
		take(int(take.Uint32()))
	default:
		return false
	}
	return true
}
