package reduce

import (
	"encoding/binary"
	"fmt"
	"io"
)

// A question is a 16-bit count, and so many entries. Its answer is a bit for each of those, and then
// an entry for each bit that is set:
//
//	kind     a question's entry   an answer's entry
//	tags     a block's tag        the holder, and the digest's next three bytes
//	outlines a block's outline    the holder, and the checks of a like block's lines
//
// Both ends number each kind's answering entries from 0, and segments refer to blocks by that number.
type questionKind struct{ askSize, answerSize int }

var (
	aboutTags     = questionKind{askSize: tagSize, answerSize: 1 + tagCheckSize}
	aboutOutlines = questionKind{askSize: 4 * len(Outline{}), answerSize: 1 + lineChecksSize}
)

const (
	tagSize      = 4
	tagCheckSize = 3
	maxQuestion  = 4096
)

func tagCheck(digest Digest) []byte { return digest[tagSize:][:tagCheckSize] }

func (k questionKind) writeQuestion(w io.Writer, entries []byte) error {
	count := binary.BigEndian.AppendUint16(nil, uint16(len(entries)/k.askSize))
	_, err := w.Write(append(count, entries...))
	return err
}

func (k questionKind) readQuestion(r io.Reader) (entries []byte, err error) {
	var count uint16
	if err := binary.Read(r, binary.BigEndian, &count); err != nil {
		return nil, err
	}
	if count == 0 || count > maxQuestion {
		return nil, fmt.Errorf("%w: a question about %d blocks is outside 1 to %d", errMalformed, count, maxQuestion)
	}
	entries = make([]byte, int(count)*k.askSize)
	_, err = io.ReadFull(r, entries)
	return entries, err
}

// writeAnswer takes nil for each entry of the question to which the library has nothing.
func writeAnswer(w io.Writer, entries [][]byte) error {
	answer := make([]byte, (len(entries)+7)/8)
	for i, entry := range entries {
		if entry != nil {
			answer[i/8] |= 1 << (i % 8)
			answer = append(answer, entry...)
		}
	}
	_, err := w.Write(answer)
	return err
}

// readAnswer returns what writeAnswer took, and its size on the wire.
func (k questionKind) readAnswer(r io.Reader, count int) (entries [][]byte, size int, err error) {
	present := make([]byte, (count+7)/8)
	if _, err := io.ReadFull(r, present); err != nil {
		return nil, 0, err
	}
	entries, size = make([][]byte, count), len(present)
	for i := range entries {
		if present[i/8]&(1<<(i%8)) == 0 {
			continue
		}
		entries[i] = make([]byte, k.answerSize)
		if _, err := io.ReadFull(r, entries[i]); err != nil {
			return nil, 0, err
		}
		if Holder(entries[i][0]) >= holders {
			return nil, 0, fmt.Errorf("%w: an answer names an unknown holder", errMalformed)
		}
		size += k.answerSize
	}
	return entries, size, nil
}
