package similar

import (
	"encoding/binary"
	"math"
	"math/bits"
)

const (
	featureBits   = 3
	featureWindow = 16
)

// Features are a few hashes of a block. Blocks that share much of their content
// tend to share features, wherever in them that content lies.
//
// Each feature is the least hash, among those in one eighth of the hashes' range, of
// any 16 bytes of the block. Stored indexes depend on this exact function.
type Features [1 << featureBits]uint64

const noFeature = math.MaxUint64

// FeaturesOf returns a block's features.
func FeaturesOf(block []byte) (features Features) {
	for i := range features {
		features[i] = noFeature
	}
	for ; len(block) >= featureWindow; block = block[1:] {
		high, low := bits.Mul64(binary.LittleEndian.Uint64(block)^0xa0761d6478bd642f,
			binary.LittleEndian.Uint64(block[8:])^0xe7037ed1a0b428db)
		if hash := high ^ low; hash < features[hash>>(64-featureBits)] {
			features[hash>>(64-featureBits)] = hash
		}
	}
	return features
}

// A FeatureTable maps a feature to the latest block that had it. It may forget, and
// is rarely wrong. Its length is FeatureTableSize of some number of blocks.
type FeatureTable []byte

const featureSlotSize = 8

// FeatureTableSize returns the bytes that a table needs for so many blocks.
func FeatureTableSize(blocks int64) int64 {
	return (blocks + 1) * int64(len(Features{})) * featureSlotSize
}

func (t FeatureTable) slot(feature uint64) (entry []byte, check uint32) {
	mixed := feature * 0x9e3779b97f4a7c15
	at, _ := bits.Mul64(mixed, uint64(len(t)/featureSlotSize))
	return t[at*featureSlotSize:][:featureSlotSize], uint32(feature) | 1
}

// Add notes that a block has these features.
func (t FeatureTable) Add(block uint32, features ...uint64) {
	for _, feature := range features {
		entry, check := t.slot(feature)
		binary.LittleEndian.PutUint64(entry, uint64(block)<<32|uint64(check))
	}
}

// Find returns the latest block that had a feature.
func (t FeatureTable) Find(feature uint64) (block uint32, ok bool) {
	if len(t) == 0 || feature == noFeature {
		return 0, false
	}
	entry, check := t.slot(feature)
	return binary.LittleEndian.Uint32(entry[4:]), binary.LittleEndian.Uint32(entry) == check
}

// LooksRandom reports whether a block's bytes are spread as evenly as noise is.
func LooksRandom(block []byte) bool {
	var counts [256]int
	for _, b := range block {
		counts[b]++
	}
	var collisions int
	for _, count := range counts {
		collisions += count * count
	}
	// Noise gives 69,600, give or take 400.
	return collisions < 72_000
}
