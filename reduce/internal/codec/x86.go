package codec

import (
	"bytes"
	"encoding/binary"
)

// x86-64 code names a function or a global by its distance, so that two uses of one never
// look alike. With addresses in place of distances, a program compresses about 8% better.

const (
	callOpcode = 0xe8
	operand    = 4
)

// LooksLikeX86 counts the calls that go no further than 16 MiB.
func LooksLikeX86(block []byte) bool {
	const leastCalls = 8
	for calls := 0; calls < leastCalls; {
		at := bytes.IndexByte(block, callOpcode)
		if at < 0 || at+operand >= len(block) {
			return false
		}
		if top := block[at+operand]; top == 0 || top == 0xff {
			calls++
			at += operand
		}
		block = block[at+1:]
	}
	return true
}

// ToAddresses rewrites a block that lies at this offset.
func ToAddresses(block []byte, offset int64) { shiftOperands(block, uint32(offset), 1) }

// ToDistances undoes ToAddresses.
func ToDistances(block []byte, offset int64) { shiftOperands(block, uint32(offset), ^uint32(0)) }

// shiftOperands never decides by a byte that it changes, so it can be undone for any block.
// Stored overlays depend on this exact function.
func shiftOperands(block []byte, offset, sign uint32) {
	const (
		// A 64-bit mov to or from memory, or lea, at a distance from the instruction.
		mask             = 0xf8_ff_c7
		store, load, lea = 0x48_89_05, 0x48_8b_05, 0x48_8d_05
	)
	var recent uint32
	for at := 0; at+operand < len(block); at++ {
		recent = recent<<8 | uint32(block[at])
		if form := recent & mask; block[at] == callOpcode || form == store || form == load || form == lea {
			field := block[at+1:]
			binary.LittleEndian.PutUint32(field, binary.LittleEndian.Uint32(field)+sign*(offset+uint32(at)))
			at += operand
			recent = 0
		}
	}
}
