// Package delta codes a block as its difference from one other block, in the three ways of the VM handoff paper.
package delta

// An Algorithm is one of those ways.
type Algorithm struct {
	Diff func(old, target []byte) []byte
	// Patch fills target, and fails unless the delta does so exactly.
	Patch func(old, delta, target []byte) error
}

// The algorithms.
var (
	XOR    = Algorithm{diffXOR, patchXOR}
	VCDIFF = Algorithm{encodeVCDIFF, decodeVCDIFF}
	BSDiff = Algorithm{diffBS, patchBS}
)
