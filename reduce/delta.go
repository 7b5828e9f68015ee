package reduce

import (
	"crypto/subtle"
	"encoding/binary"
	"index/suffixarray"
)

// A differ codes a block against one other.
type differ struct {
	diff func(old, target []byte) []byte
	// patch fills target, and fails unless the delta does so exactly.
	patch func(old, delta, target []byte) error
}

var differs = map[Delta]differ{
	XOR:     {diffXOR, patchXOR},
	XDelta3: {encodeVCDIFF, decodeVCDIFF},
	BSDiff:  {diffBS, patchBS},
}

// A gap of zeroes this short costs more to skip than to send.
const shortGap = 4

// appendSparse codes bytes that are mostly zero, as pairs of runs: so many zeroes,
// then so many bytes as they are.
func appendSparse(out, data []byte) []byte {
	for at := 0; at < len(data); {
		start := at
		for start < len(data) && data[start] == 0 {
			start++
		}
		end := start
		for i := start; i < len(data) && i-end < shortGap; i++ {
			if data[i] != 0 {
				end = i + 1
			}
		}
		out = binary.AppendUvarint(binary.AppendUvarint(out, uint64(start-at)), uint64(end-start))
		out, at = append(out, data[start:end]...), end
	}
	return out
}

func (v *varintReader) sparse(data []byte) {
	clear(data)
	for len(data) > 0 && !v.failed {
		data = data[v.unsigned(uint64(len(data))):]
		data = data[copy(data, v.bytes(v.unsigned(uint64(len(data))))):]
	}
}

func (v *varintReader) bytes(count int64) []byte {
	if count > int64(len(v.rest)) {
		v.failed = true
		return nil
	}
	taken := v.rest[:count]
	v.rest = v.rest[count:]
	return taken
}

func (v *varintReader) finish() error {
	if v.failed || len(v.rest) > 0 {
		return errMalformed
	}
	return nil
}

func diffXOR(old, target []byte) []byte {
	difference := make([]byte, len(target))
	subtle.XORBytes(difference, old, target)
	return appendSparse(nil, difference)
}

func patchXOR(old, delta, target []byte) error {
	in := varintReader{rest: delta}
	in.sparse(target)
	subtle.XORBytes(target, target, old)
	return in.finish()
}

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
		delta = append(binary.AppendUvarint(delta, uint64(start-done)), target[done:start]...)
		difference := make([]byte, length)
		for i := range difference {
			difference[i] = target[start+i] - old[from+i]
		}
		delta = appendSparse(binary.AppendUvarint(binary.AppendUvarint(delta, uint64(from)), uint64(length)), difference)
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
	in := varintReader{rest: delta}
	for len(target) > 0 && !in.failed {
		target = target[copy(target, in.bytes(in.unsigned(uint64(len(target))))):]
		from := old[in.unsigned(uint64(len(old))):]
		length := in.unsigned(uint64(min(len(from), len(target))))
		in.sparse(target[:length])
		for i := range length {
			target[i] += from[i]
		}
		target = target[length:]
	}
	return in.finish()
}
