package codec

import (
	"encoding/binary"
	"math/bits"

	"handoff/reduce/internal/format"
)

// TPAQ takes as long over a byte that it can predict as over one that it cannot, and half
// of a guest's new bytes repeat earlier ones at length. So those are taken out first.
//
// A list of repeats has three varints for each: the bytes kept before it, its length, and
// how far back its first copy begins.

const (
	repeatKey      = 16
	repeatSlotBits = 20
)

func repeatSlot(data []byte) uint64 {
	const low, high = 0x9e3779b185ebca87, 0xc2b2ae3d27d4eb4f
	hash := binary.LittleEndian.Uint64(data)*low + binary.LittleEndian.Uint64(data[8:])*high
	return hash >> (64 - repeatSlotBits)
}

func sharedPrefix(a, b []byte) (length int) {
	for ; length+8 <= min(len(a), len(b)); length += 8 {
		differing := binary.LittleEndian.Uint64(a[length:]) ^ binary.LittleEndian.Uint64(b[length:])
		if differing != 0 {
			return length + bits.TrailingZeros64(differing)/8
		}
	}
	return length
}

// removeRepeats takes from window[start:] each run of at least least bytes that came earlier in the window.
func removeRepeats(window []byte, start, least int) (repeats, kept []byte) {
	latest := make([]int32, 1<<repeatSlotBits)
	for at := 0; at < start && at+repeatKey <= len(window); at++ {
		latest[repeatSlot(window[at:])] = int32(at)
	}
	kept = make([]byte, 0, len(window)-start)
	keptFrom, distance := start, 1
	for at := max(start, 1); at+repeatKey <= len(window); at++ {
		slot := &latest[repeatSlot(window[at:])]
		from := int(*slot)
		*slot = int32(at)
		length := sharedPrefix(window[from:], window[at:])
		// After a small change, a block often goes on as its old version did.
		if resumed := sharedPrefix(window[at-distance:], window[at:]); resumed >= length {
			from, length = at-distance, resumed
		}
		if length < least {
			continue
		}
		distance = at - from
		kept = append(kept, window[keptFrom:at]...)
		for _, number := range []int{at - keptFrom, length, distance} {
			repeats = binary.AppendUvarint(repeats, uint64(number))
		}
		keptFrom = at + length
		at = keptFrom - 1
	}
	return repeats, append(kept, window[keptFrom:]...)
}

// restoreRepeats fills room with what removeRepeats was given after the dictionary.
func restoreRepeats(dictionary, repeats, kept, room []byte) error {
	list, rest := &format.Reader{Rest: repeats}, &format.Reader{Rest: kept}
	at := 0
	for len(list.Rest) > 0 {
		keptBefore := list.Unsigned(uint64(len(room) - at))
		at += copy(room[at:], rest.Bytes(keptBefore))
		end := at + int(list.Unsigned(uint64(len(room)-at)))
		distance := int(list.Unsigned(uint64(len(dictionary) + at)))
		if list.Failed || distance == 0 {
			return format.ErrMalformed
		}
		if distance > at {
			at += copy(room[at:end], dictionary[len(dictionary)-(distance-at):])
		}
		// A repeat may overlap its first copy.
		for ; at < end; at++ {
			room[at] = room[at-distance]
		}
	}
	copy(room[at:], rest.Bytes(int64(len(room)-at)))
	return rest.Finish()
}
