package reduce

import (
	"context"
	"encoding/binary"
	"io"

	"handoff/reduce/internal/lookup"
)

// A Library is the dedup sources that only the decoder has. The encoder finds their blocks by lookups.
// Its methods may be called at the same time.
type Library interface {
	// Find returns where it has a block for each short hash. It may wait for blocks that are on their way.
	Find(ctx context.Context, shortHashes []Tag) []Holding
	// FindLike returns a block that shares a feature of this min-hash. It may leave out the digest.
	FindLike(Outline) Holding
}

// A Tag is a short hash: the start of a digest. It is too short to prove anything.
type Tag uint32

// Tag returns the digest's short hash.
func (d Digest) Tag() Tag { return Tag(binary.LittleEndian.Uint32(d[:])) }

// An Outline is a block's min-hash: the two least hashes of its lines of 128 bytes. Blocks that have most lines in
// common, in the same places, tend to share one. A feature is 0 if there is none. Stored caches depend on the exact
// values.
type Outline [len(lookup.MinHash{})]uint32

// OutlineOf returns a block's min-hash.
func OutlineOf(block []byte) Outline { return Outline(lookup.MinHashOf(block)) }

// A Holding says which dedup source has a block, and where. If Shelf is nil, none has it.
type Holding struct {
	Shelf  Shelf
	Block  int64
	Digest Digest
	Holder Holder
}

// A Shelf is one dedup source: a numbered set of blocks. It must be comparable.
type Shelf interface {
	// Read is as for a Base.
	Read(first int64, data []byte, digests []Digest) (damaged []int)
}

// A Holder is a kind of dedup source. Its value is part of the protocol.
type Holder uint8

// The kinds of dedup source.
const (
	InBase Holder = iota
	// InCache has an earlier state of the very guest that is being sent.
	InCache
	InGroup
)

// Questions joins an encoder to its decoder's dedup sources, with one channel for queries by short hash and one for
// queries by min-hash. Without the second, only whole blocks are looked up.
type Questions struct{ Tags, Outlines io.ReadWriter }
