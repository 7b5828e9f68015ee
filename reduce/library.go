package reduce

import (
	"context"
	"encoding/binary"
	"io"
)

// A Library is blocks that only the decoder has. The encoder learns of them by asking.
// Its methods may be called at the same time.
type Library interface {
	// Find returns a holding for each tag. It may wait for blocks that are on their way.
	Find(ctx context.Context, tags []Tag) []Holding
	// FindLike returns a block that shares a feature of this outline. It may leave out the digest.
	FindLike(Outline) Holding
}

// A Tag is the start of a digest. It is too short to prove anything.
type Tag uint32

// Tag returns the digest's tag.
func (d Digest) Tag() Tag { return Tag(binary.LittleEndian.Uint32(d[:])) }

// A Holding is where a library has a block. With no shelf, it has none.
type Holding struct {
	Shelf  Shelf
	Block  int64
	Digest Digest
	Holder Holder
}

// A Shelf is a numbered set of blocks. It must be comparable.
type Shelf interface {
	// Read is as for a Base.
	Read(first int64, data []byte, digests []Digest) (damaged []int)
}

// A Holder is the part of a library that has a block. Its value is part of the protocol.
type Holder uint8

// The holders.
const (
	InBase Holder = iota
	// InCache has an earlier state of the very guest that is being sent.
	InCache
	InGroup
	holders
)

// Questions joins an encoder to its decoder's library, with a channel for each kind of question.
// Without Outlines, only whole blocks are sought.
type Questions struct{ Tags, Outlines io.ReadWriter }
