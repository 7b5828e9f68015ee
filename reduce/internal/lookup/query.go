// Package lookup has the messages in which an encoder looks blocks up in the decoder's dedup sources, and the
// patches that it sends for blocks of which the decoder has an older version.
package lookup

import (
	"encoding/binary"
	"fmt"
	"io"

	"handoff/reduce/internal/format"
)

// A Kind is one kind of query. A query is a 16-bit count, and so many entries. Its reply is a bit for each of those,
// and then a match for each bit that is set:
//
//	kind         a query's entry       a match
//	ShortHashes  a block's short hash  the kind of dedup source, and the digest's next three bytes
//	MinHashes    a block's min-hash    the kind of dedup source, and the checks of a similar block's lines
//
// Both ends number each kind's matches from 0, and segments refer to blocks by that number.
type Kind struct{ EntrySize, matchSize int }

// The kinds of query.
var (
	ShortHashes = Kind{EntrySize: shortHashSize, matchSize: 1 + digestCheckSize}
	MinHashes   = Kind{EntrySize: 4 * len(MinHash{}), matchSize: 1 + lineChecksSize}
)

const (
	// SourceKinds is how many kinds of dedup source a match can name.
	SourceKinds = 3

	shortHashSize   = 4
	digestCheckSize = 3
	maxEntries      = 4096
)

// DigestCheck returns the bytes of a digest that a match for its short hash has.
func DigestCheck(digest []byte) []byte { return digest[shortHashSize:][:digestCheckSize] }

// WriteQuery takes the entries one after the other.
func (k Kind) WriteQuery(w io.Writer, entries []byte) error {
	count := binary.BigEndian.AppendUint16(nil, uint16(len(entries)/k.EntrySize))
	_, err := w.Write(append(count, entries...))
	return err
}

// ReadQuery returns what WriteQuery took.
func (k Kind) ReadQuery(r io.Reader) (entries []byte, err error) {
	var count uint16
	if err := binary.Read(r, binary.BigEndian, &count); err != nil {
		return nil, err
	}
	if count == 0 || count > maxEntries {
		return nil, fmt.Errorf("%w: a query for %d blocks is outside 1 to %d", format.ErrMalformed, count, maxEntries)
	}
	entries = make([]byte, int(count)*k.EntrySize)
	_, err = io.ReadFull(r, entries)
	return entries, err
}

// WriteReply takes nil for each entry of the query that has no match.
func WriteReply(w io.Writer, matches [][]byte) error {
	reply := make([]byte, (len(matches)+7)/8)
	for i, match := range matches {
		if match != nil {
			reply[i/8] |= 1 << (i % 8)
			reply = append(reply, match...)
		}
	}
	_, err := w.Write(reply)
	return err
}

// ReadReply returns what WriteReply took, and its size on the wire.
func (k Kind) ReadReply(r io.Reader, count int) (matches [][]byte, size int, err error) {
	present := make([]byte, (count+7)/8)
	if _, err := io.ReadFull(r, present); err != nil {
		return nil, 0, err
	}
	matches, size = make([][]byte, count), len(present)
	for i := range matches {
		if present[i/8]&(1<<(i%8)) == 0 {
			continue
		}
		matches[i] = make([]byte, k.matchSize)
		if _, err := io.ReadFull(r, matches[i]); err != nil {
			return nil, 0, err
		}
		if matches[i][0] >= SourceKinds {
			return nil, 0, fmt.Errorf("%w: a reply names an unknown kind of dedup source", format.ErrMalformed)
		}
		size += k.matchSize
	}
	return matches, size, nil
}
