// Package qemustream is the grammar of QEMU's migration stream: its constants, and the fields of its sections and
// pages.
//
// Two packages read the stream with it, and each has its own loop over the sections. Package qemu copies no page and
// must give back every byte, so it passes on as opaque whatever it does not know. Package precopy rewrites the
// stream, so it must hold whole sections and refuse what it does not know.
package qemustream

// Magic opens a stream, and includes its version.
const Magic = "QEVM\x00\x00\x00\x03"

// Each part of a stream begins with one of these bytes.
const (
	EOF                  = 0
	SectionStart         = 1
	SectionPart          = 2
	SectionEnd           = 3
	SectionFull          = 4
	Subsection           = 5
	Description          = 6
	SectionConfiguration = 7
	SectionCommand       = 8
	SectionFooter        = 0x7e
)

// A record of memory begins with a word that has these flags below the page's offset.
const (
	FlagZero         = 0x02
	FlagMemorySize   = 0x04
	FlagPage         = 0x08
	FlagEndOfSection = 0x10
	FlagContinue     = 0x20
	FlagXBZRLE       = 0x40
	FlagCompressed   = 0x100
	FlagMultifdFlush = 0x200
)

const (
	// WordSize is the size of that word.
	WordSize = 8
	// PageSize is the only size of page that Handoff knows.
	PageSize = 1 << pageBits
	pageBits = 12
)
