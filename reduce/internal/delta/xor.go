package delta

import (
	"crypto/subtle"

	"handoff/reduce/internal/format"
)

func diffXOR(old, target []byte) []byte {
	difference := make([]byte, len(target))
	subtle.XORBytes(difference, old, target)
	return appendSparse(nil, difference)
}

func patchXOR(old, delta, target []byte) error {
	in := format.Reader{Rest: delta}
	readSparse(&in, target)
	subtle.XORBytes(target, target, old)
	return in.Finish()
}
