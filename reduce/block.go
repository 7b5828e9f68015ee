// Package reduce turns writes of blocks into small segments, and back. It knows
// nothing of where the blocks come from or how the segments travel.
//
// This package has the stages of the encoder (encode.go) and of the decoder (decode.go). What those do to a block is
// in the packages below it:
//
//	internal/format   a segment's limits, and its table of extents
//	internal/history  the latest blocks that were sent
//	internal/lookup   queries about the decoder's dedup sources
//	internal/similar  finding similar blocks for a dictionary
//	internal/delta    the difference of one block from another
//	internal/codec    compression
package reduce

import (
	"crypto/sha256"
	"io"

	"handoff/reduce/internal/format"
	"handoff/reduce/internal/history"
	"handoff/reduce/internal/similar"
)

// BlockSize is the unit of deduplication.
const BlockSize = format.BlockSize

// A Space is one thing that is written to, such as a disk or a guest's memory.
type Space = format.Space

// A Barrier is a point between writes. What it means is up to the two ends.
type Barrier uint8

// A Sink takes writes in order. It must not keep data after a call returns.
type Sink interface {
	// Write cuts data into blocks from its first byte on.
	Write(space Space, offset int64, data []byte) error
	Zero(space Space, offset, length int64) error
	// Opaque carries bytes that have no address.
	Opaque(space Space, data []byte) error
	Barrier(space Space, barrier Barrier) error
}

// A Digest is the SHA-256 of a block.
type Digest [sha256.Size]byte

// Sum returns a block's digest.
func Sum(block []byte) Digest { return sha256.Sum256(block) }

// IsZero reports whether a block, or less than one, holds only zeroes.
func IsZero(block []byte) bool { return format.IsZero(block) }

// A Base is a numbered set of blocks that both ends have.
type Base interface {
	// Find returns the number of a block with this digest.
	Find(Digest) (block int64, ok bool)
	// Features is the table of the blocks' similarity features. It may be empty.
	Features() FeatureTable
	// Read fills data with blocks from first on, and digests with their digests.
	// It returns the positions, within this run, of those that it cannot vouch for.
	Read(first int64, data []byte, digests []Digest) (damaged []int)
}

// A Sketch is a block's similarity features. Blocks that share much of their content tend to share features, wherever
// in them that content lies. Stored indexes depend on the exact features.
type Sketch [len(similar.Features{})]uint64

// SketchOf returns a block's similarity features.
func SketchOf(block []byte) Sketch { return Sketch(similar.FeaturesOf(block)) }

// A FeatureTable maps a feature to the latest block that had it. It may forget, and is rarely wrong. Its length is
// FeatureTableSize of some number of blocks.
type FeatureTable = similar.FeatureTable

// FeatureTableSize returns the bytes that a table needs for so many blocks.
func FeatureTableSize(blocks int64) int64 { return similar.FeatureTableSize(blocks) }

// A Spill is the scratch file that holds a history's blocks.
type Spill = history.File

// A Wire joins an encoder to its decoder with two ordered, reliable channels.
type Wire struct {
	// Segments carries segments forward and acknowledgements back.
	Segments io.ReadWriter
	// Repairs carries requests back and literal blocks forward. It is separate
	// because the decoder needs those blocks before the segments ahead of them.
	Repairs io.ReadWriter
}

// Common is what the two ends must agree on before the first segment.
type Common struct {
	Bases []Base
	// HistoryBlocks is how many of the latest literal blocks can be referred to.
	HistoryBlocks int64
	// Origins names, for the encoder alone, the base that a space started as.
	Origins map[Space]int
	// Keep, if not nil, is given each new block by the decoder, once it is verified.
	Keep func(Mode, Digest, []byte)
	// Sending, if not nil, is told by the encoder of each new block that it sends whole, one at a time.
	Sending func(Space, Digest)
	// Confirmed, if not nil, is called by the encoder once the decoder has verified a segment. It is given the range
	// within which that segment's data lies, for each space. Zeroes are not data.
	Confirmed func(space Space, offset, length int64, isReadAhead bool)
	// Questions, if not nil, lets the encoder look blocks up in Library, which is the decoder's dedup sources.
	Questions *Questions
	Library   Library
	// Unpackers, if not nil, bounds the memory in which the decoder unpacks.
	Unpackers *Unpackers
	// TakesXXH64 tells the encoder that the decoder reads format 2 of segments, which releases up to 0.2.0 do not.
	TakesXXH64 bool
}

func (c *Common) format() uint8 {
	if c.TakesXXH64 {
		return xxh64Format
	}
	return sha256Format
}

const (
	// MaxBases limits Common.Bases.
	MaxBases = format.MaxBases
	// MaxHistoryBlocks is the most for Common.HistoryBlocks that every release takes: 4 GiB.
	MaxHistoryBlocks = 1 << 20
	// LargestHistory is the most that this release takes: 1 TiB.
	LargestHistory = 1 << 28
)
