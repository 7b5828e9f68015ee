// Package format has the parts of a segment's format that several of the reducer's packages need: its limits,
// its table of extents, and a reader for its fields.
package format

import (
	"bytes"
	"encoding/binary"
	"errors"
)

const (
	// BlockSize is the unit of deduplication.
	BlockSize = 4096
	// MaxBases is how many bases an extent can tell apart.
	MaxBases = 16

	// MaxContent limits what one segment stands for, zeroes aside.
	MaxContent = 4 << 20
	// MaxDictionary limits a segment's dictionary.
	MaxDictionary = 2 * MaxContent
	// MaxExtents limits a segment's table.
	MaxExtents = 1 << 14
	// MaxExtentSize is the most that one extent takes in that table.
	MaxExtentSize = 2 + 4*binary.MaxVarintLen64

	maxOffset = 1 << 60
)

// ErrMalformed means that the other end wrote something that no encoder or decoder writes.
var ErrMalformed = errors.New("malformed segment")

// A Space is one thing that is written to, such as a disk or a guest's memory.
type Space uint16

var zeroBlock [BlockSize]byte

// IsZero reports whether a block, or less than one, holds only zeroes.
func IsZero(block []byte) bool { return bytes.Equal(block, zeroBlock[:len(block)]) }
