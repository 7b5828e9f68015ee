package delta

import (
	"encoding/binary"
	"index/suffixarray"

	"handoff/reduce/internal/format"
)

const (
	bsSeed       = 8
	bsCandidates = 8
)

// diffBS follows bsdiff: it finds exact matches with a suffix array, stretches each for
// as long as most bytes still agree, and sends the bytewise difference. Each step is
// new bytes, then a place in the old block, a length and that difference.
func diffBS(old, target []byte) (delta []byte) {
	suffixes, done := suffixarray.New(old), 0
	step := func(start, from, length int) {
		delta = appendLiteral(delta, target[done:start])
		difference := make([]byte, length)
		for i := range difference {
			difference[i] = target[start+i] - old[from+i]
		}
		delta = binary.AppendUvarint(delta, uint64(from))
		delta = binary.AppendUvarint(delta, uint64(length))
		delta = appendSparse(delta, difference)
		done = start + length
	}
	for at := 0; at+bsSeed <= len(target); at = max(at+1, done) {
		var from, length int
		for _, candidate := range suffixes.Lookup(target[at:at+bsSeed], bsCandidates) {
			if n := stretch(old[candidate:], target[at:]); n > length {
				from, length = candidate, n
			}
		}
		if length > 0 {
			step(at, from, length)
		}
	}
	if done < len(target) {
		step(len(target), 0, 0)
	}
	return delta
}

// stretch returns the length at which agreeing bytes most outnumber the others.
func stretch(a, b []byte) (length int) {
	const hopeless = 32
	for i, score, best := 0, 0, 0; i < min(len(a), len(b)) && score > best-hopeless; i++ {
		score--
		if a[i] == b[i] {
			score += 2
		}
		if score > best {
			best, length = score, i+1
		}
	}
	return length
}

func patchBS(old, delta, target []byte) error {
	in := format.Reader{Rest: delta}
	for len(target) > 0 && !in.Failed {
		target = readLiteral(&in, target)
		from := old[in.Unsigned(uint64(len(old))):]
		length := in.Unsigned(uint64(min(len(from), len(target))))
		readSparse(&in, target[:length])
		for i := range length {
			target[i] += from[i]
		}
		target = target[length:]
	}
	return in.Finish()
}
