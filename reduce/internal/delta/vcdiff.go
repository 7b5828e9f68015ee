package delta

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"handoff/reduce/internal/format"
)

// VCDIFF is RFC 3284, which xdelta3 reads and writes. A delta here has one window,
// the default code table and no secondary compression.
const (
	vcdiffHeader = "\xd6\xc3\xc4\x00\x00"
	vcdiffSource = 1

	nearSlots, sameSlots = 4, 3 * 256
	copyModes            = 2 + nearSlots + sameSlots/256
	shortestCopy         = 4

	codeAdd, codeCopy = 1, 19 // each with its size following; the next codes have sizes built in
)

type instruction struct{ kind, size, mode int }

const (
	vcdNothing = iota
	vcdAdd
	vcdRun
	vcdCopy
)

// vcdiffCodes is the default table: each byte stands for up to two instructions.
var vcdiffCodes = func() (codes [][2]instruction) {
	codes = append(codes, [2]instruction{{kind: vcdRun}})
	for size := range 18 {
		codes = append(codes, [2]instruction{{vcdAdd, size, 0}})
	}
	for mode := range copyModes {
		codes = append(codes, [2]instruction{{vcdCopy, 0, mode}})
		for size := shortestCopy; size <= 18; size++ {
			codes = append(codes, [2]instruction{{vcdCopy, size, mode}})
		}
	}
	for mode := range copyModes {
		for added := 1; added <= 4; added++ {
			for size := shortestCopy; size == shortestCopy || size <= 6 && mode < 2+nearSlots; size++ {
				codes = append(codes, [2]instruction{{vcdAdd, added, 0}, {vcdCopy, size, mode}})
			}
		}
	}
	for mode := range copyModes {
		codes = append(codes, [2]instruction{{vcdCopy, shortestCopy, mode}, {vcdAdd, 1, 0}})
	}
	return codes
}()

// appendBase128 writes the most significant digit first, unlike a varint.
func appendBase128(out []byte, values ...int) []byte {
	for _, value := range values {
		for shift := 28; shift > 0; shift -= 7 {
			if value>>shift > 0 {
				out = append(out, byte(value>>shift)|0x80)
			}
		}
		out = append(out, byte(value)&0x7f)
	}
	return out
}

func readBase128(in *format.Reader, limit int) (value int) {
	for more := true; more; {
		digit := in.Byte()
		value = value<<7 | int(digit&0x7f)
		more = digit&0x80 != 0
		if value > limit {
			in.Failed = true
			return 0
		}
	}
	return value
}

func encodeVCDIFF(old, target []byte) []byte {
	const hashBits, seed = 13, 6
	hash := func(data []byte) uint64 {
		return binary.LittleEndian.Uint64(data) << (64 - 8*seed) * 0x9e3779b97f4a7c15 >> (64 - hashBits)
	}
	var places [1 << hashBits]uint16
	for at := len(old) - 8; at >= 0; at-- {
		places[hash(old[at:])] = uint16(at)
	}
	var data, codes, addresses []byte
	emit := func(code, shortest, longest, size int) {
		if size >= shortest && size <= longest {
			codes = append(codes, byte(code+1+size-shortest))
		} else {
			codes = appendBase128(append(codes, byte(code)), size)
		}
	}
	done := 0
	add := func(end int) {
		if end > done {
			emit(codeAdd, 1, 17, end-done)
			data = append(data, target[done:end]...)
		}
	}
	for at, shift := 0, 0; at+8 <= len(target); at = max(at+1, done) {
		from := int(places[hash(target[at:])])
		length := commonPrefix(old[from:], target[at:])
		// The last match's alignment often carries on after a change.
		if same := at + shift; same >= 0 && same < len(old) && commonPrefix(old[same:], target[at:]) >= length {
			from = same
			length = commonPrefix(old[same:], target[at:])
		}
		if length >= seed {
			add(at)
			emit(codeCopy, shortestCopy, 18, length)
			addresses = appendBase128(addresses, from)
			done = at + length
			shift = from - at
		}
	}
	add(len(target))
	sizes := appendBase128(nil, len(target), 0, len(data), len(codes), len(addresses))
	window := slices.Concat(sizes, data, codes, addresses)
	return append(appendBase128([]byte(vcdiffHeader), vcdiffSource, len(old), 0, len(window)), window...)
}

func commonPrefix(a, b []byte) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// An addressCache lets a copy name its address by one that was used lately.
type addressCache struct {
	near [nearSlots]int
	same [sameSlots]int
	next int
}

func (c *addressCache) decode(in *format.Reader, mode, here int) (address int) {
	switch {
	case mode == 0:
		address = readBase128(in, here)
	case mode == 1:
		address = here - readBase128(in, here)
	case mode < 2+nearSlots:
		address = c.near[mode-2] + readBase128(in, here)
	default:
		address = c.same[(mode-2-nearSlots)*256+int(in.Byte())]
	}
	c.near[c.next] = address
	c.same[address%sameSlots] = address
	c.next = (c.next + 1) % nearSlots
	return address
}

func decodeVCDIFF(old, delta, target []byte) error {
	rest, ok := bytes.CutPrefix(delta, []byte(vcdiffHeader))
	in := &format.Reader{Rest: rest, Failed: !ok}
	var known []byte // the source segment, and then the target so far
	if readBase128(in, vcdiffSource) == vcdiffSource {
		length := readBase128(in, len(old))
		known = slices.Clone(old[readBase128(in, len(old)-length):][:length])
	}
	readBase128(in, len(delta))
	end := len(known) + readBase128(in, len(target))
	readBase128(in, 0)
	sizes := [3]int{readBase128(in, len(delta)), readBase128(in, len(delta)), readBase128(in, len(delta))}
	section := func(i int) *format.Reader { return &format.Reader{Rest: in.Bytes(int64(sizes[i]))} }
	data := section(0)
	codes := section(1)
	addresses := section(2)
	start := len(known)

	var cache addressCache
	for len(codes.Rest) > 0 {
		for _, step := range vcdiffCodes[codes.Byte()] {
			if step.size == 0 && step.kind != vcdNothing {
				step.size = readBase128(codes, len(target))
			}
			switch step.kind {
			case vcdAdd:
				known = append(known, data.Bytes(int64(step.size))...)
			case vcdRun:
				known = append(known, bytes.Repeat([]byte{data.Byte()}, step.size)...)
			case vcdCopy:
				from := cache.decode(addresses, step.mode, len(known))
				if from >= len(known) {
					return format.ErrMalformed
				}
				// What is copied may overlap what is being written, so this goes byte by byte.
				for i := range step.size {
					known = append(known, known[from+i])
				}
			}
			if len(known) > end {
				return format.ErrMalformed
			}
		}
	}
	if copy(target, known[start:]) != len(target) {
		return format.ErrMalformed
	}
	return cmp.Or(in.Finish(), data.Finish(), codes.Finish(), addresses.Finish())
}
