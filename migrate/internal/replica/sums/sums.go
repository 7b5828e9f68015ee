// Package sums lets two hosts find where their copies of a disk differ, by hashes of ever smaller parts.
//
// A query's extents are pairs of varints: the gap since the previous extent's end, and the length. A reply has a bit
// for each unit, which is set if that is all zeroes, and then the sum of each other unit. A sum is the start of the
// SHA-256 of the query's salt and the unit.
package sums

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"iter"
	"slices"

	"handoff/reduce"
	"handoff/storage"
)

// A Level is a size of unit. Its value is part of the protocol.
type Level int

// The levels. The sums of blocks and lines are so short that some match by chance, so All must confirm the result.
const (
	Chunks Level = iota
	Blocks
	Lines
	// All has one sum for all of a query's extents.
	All
)

// The sizes of the units.
const (
	ChunkSize = 1 << 20
	BlockSize = reduce.BlockSize
	LineSize  = 256
)

// MostUnits bounds a query.
const MostUnits = 1 << 18

var errMalformed = errors.New("the hashes of a replica, or the request for them, are malformed")

// Unit returns how much of a disk one sum covers. All reads in chunks.
func (l Level) Unit() int64 { return [...]int64{ChunkSize, BlockSize, LineSize, ChunkSize}[l] }

func (l Level) sumSize() int { return [...]int{16, 4, 3, sha256.Size}[l] }

// Units cuts extents at each multiple of the level's unit.
func (l Level) Units(extents ...storage.Extent) iter.Seq[storage.Extent] {
	return func(yield func(storage.Extent) bool) {
		for _, e := range extents {
			for at := e.Offset; at < e.End(); {
				end := min(e.End(), (at/l.Unit()+1)*l.Unit())
				if !yield(storage.Extent{Offset: at, Length: end - at}) {
					return
				}
				at = end
			}
		}
	}
}

// A Sum is a hash of one unit. That of zeroes is "".
type Sum string

// A Query asks for the sums of extents, which are in order and do not overlap.
type Query struct {
	Level Level
	// Salt keeps a match by chance from recurring.
	Salt    uint64
	Extents []storage.Extent
}

// SumOf returns the sum of one unit.
func (q Query) SumOf(unit []byte) Sum {
	if IsZero(unit) {
		return ""
	}
	hash := sha256.New()
	hash.Write(binary.BigEndian.AppendUint64(nil, q.Salt))
	hash.Write(unit)
	return Sum(hash.Sum(nil)[:q.Level.sumSize()])
}

// IsZero reports whether data of any length holds only zeroes.
func IsZero(data []byte) bool {
	for block := range slices.Chunk(data, reduce.BlockSize) {
		if !reduce.IsZero(block) {
			return false
		}
	}
	return true
}

// EncodeExtents returns the query's extents as they are sent.
func (q Query) EncodeExtents() (encoded []byte) {
	var end int64
	for _, e := range q.Extents {
		encoded = binary.AppendUvarint(encoded, uint64(e.Offset-end))
		encoded = binary.AppendUvarint(encoded, uint64(e.Length))
		end = e.End()
	}
	return encoded
}

// ParseQuery takes what a peer has sent about a disk of some size.
func ParseQuery(level int, salt uint64, extents []byte, size int64) (Query, error) {
	q := Query{Level: Level(level), Salt: salt}
	if q.Level < Chunks || q.Level > All {
		return q, errMalformed
	}
	var end, units int64
	for encoded := bytes.NewReader(extents); encoded.Len() > 0; {
		gap, gapErr := binary.ReadUvarint(encoded)
		length, lengthErr := binary.ReadUvarint(encoded)
		left := uint64(size - end)
		if gapErr != nil || lengthErr != nil || length == 0 || gap > left || length > left-gap {
			return q, errMalformed
		}
		e := storage.Extent{Offset: end + int64(gap), Length: int64(length)}
		units += (e.End()-1)/q.Level.Unit() - e.Offset/q.Level.Unit() + 1
		if units > MostUnits {
			return q, errMalformed
		}
		q.Extents = append(q.Extents, e)
		end = e.End()
	}
	return q, nil
}

// ParseReply returns a sum for each unit. It is not for All, whose reply is the one sum.
func (q Query) ParseReply(reply []byte) ([]Sum, error) {
	count := 0
	for range q.Level.Units(q.Extents...) {
		count++
	}
	flagBytes := (count + 7) / 8
	if len(reply) < flagBytes {
		return nil, errMalformed
	}
	all, rest := make([]Sum, count), reply[flagBytes:]
	for i := range all {
		if reply[i/8]&(1<<(i%8)) != 0 {
			continue
		}
		if len(rest) < q.Level.sumSize() {
			return nil, errMalformed
		}
		all[i], rest = Sum(rest[:q.Level.sumSize()]), rest[q.Level.sumSize():]
	}
	if len(rest) > 0 {
		return nil, errMalformed
	}
	return all, nil
}

func encodeReply(all []Sum) []byte {
	reply := make([]byte, (len(all)+7)/8)
	for i, sum := range all {
		if sum == "" {
			reply[i/8] |= 1 << (i % 8)
		}
		reply = append(reply, sum...)
	}
	return reply
}
