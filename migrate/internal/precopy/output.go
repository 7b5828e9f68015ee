package precopy

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"handoff/migrate/internal/qemustream"
)

var errLatePage = errors.New("QEMU sent a page after the end of its memory")

// A pageRecord is a page: its offset and flags, and what follows the name of its block.
type pageRecord struct {
	word uint64
	data []byte
}

// An output is the plain stream. It opens a section of memory when pages come, and closes that
// when anything else does.
type output struct {
	mu sync.Mutex
	// A failure of to is sticky, so only the last of several writes is checked.
	to            *bufio.Writer
	section       uint32
	isSectionOpen bool
	takesPages    bool
	block         string
}

func newOutput(to io.Writer) *output { return &output{to: bufio.NewWriterSize(to, bufferSize)} }

func (o *output) setSection(id uint32) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.section = id
	o.takesPages = true
}

func (o *output) put(data []byte) { _, _ = o.to.Write(data) }

func (o *output) putWord(word uint64) {
	o.put(binary.BigEndian.AppendUint64(o.to.AvailableBuffer(), word))
}

func (o *output) openSection(kind byte) {
	o.put(binary.BigEndian.AppendUint32([]byte{kind}, o.section))
	o.isSectionOpen = true
}

func (o *output) closeSection() {
	if o.isSectionOpen {
		o.putWord(qemustream.FlagEndOfSection)
		o.put(qemustream.Footer(o.section))
		o.isSectionOpen = false
	}
}

func (o *output) writePages(block string, pages ...pageRecord) (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.takesPages {
		return errLatePage
	}
	if !o.isSectionOpen {
		o.openSection(qemustream.SectionPart)
	}
	for _, page := range pages {
		if block == o.block {
			o.putWord(page.word | qemustream.FlagContinue)
		} else {
			o.putWord(page.word)
			o.put(append([]byte{byte(len(block))}, block...))
			o.block = block
		}
		_, err = o.to.Write(page.data)
	}
	return err
}

// Write is for whole sections and commands, and for all that follows memory.
func (o *output) Write(data []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closeSection()
	o.put(data)
	return len(data), o.to.Flush()
}

func (o *output) flush() error {
	_, err := o.Write(nil)
	return err
}

func (o *output) endMemory() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closeSection()
	o.openSection(qemustream.SectionEnd)
	o.closeSection()
	o.takesPages = false
	return o.to.Flush()
}

// close keeps the channels from writing any more.
func (o *output) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.takesPages = false
}
