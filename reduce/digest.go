package reduce

import (
	"crypto/sha256"
	"hash"

	"github.com/cespare/xxhash/v2"
)

// The formats of a segment differ only in how its digest covers the bytes that are not whole blocks.
const (
	// In this format they go through SHA-256. Every release reads it.
	sha256Format = 1
	// In this one only their XXH64 does. Such bytes are sent in full, and nothing can refer to them later. So they need
	// only a check against our own mistakes, which costs far less.
	xxh64Format = 2
)

// A segmentHash makes a segment's digest, from its table and then its content in the order of the extents.
type segmentHash struct {
	outer hash.Hash
	// checksum is nil in sha256Format.
	checksum *xxhash.Digest
}

func newSegmentHash(version uint8, table []byte) segmentHash {
	h := segmentHash{outer: sha256.New()}
	h.outer.Write(table)
	if version == xxh64Format {
		h.checksum = xxhash.New()
	}
	return h
}

// addDigests takes those of whole blocks.
func (h segmentHash) addDigests(digests []byte) { h.outer.Write(digests) }

// addBytes takes fragments and opaque bytes.
func (h segmentHash) addBytes(data []byte) {
	if h.checksum == nil {
		h.outer.Write(data)
		return
	}
	_, _ = h.checksum.Write(data) // It never fails.
}

func (h segmentHash) sum() Digest {
	if h.checksum != nil {
		h.outer.Write(h.checksum.Sum(nil))
	}
	return Digest(h.outer.Sum(nil))
}
