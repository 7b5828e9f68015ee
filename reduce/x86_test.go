package reduce

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
)

// calls is code for this offset that keeps calling the same few functions.
func calls(offset int64, size int) (code []byte) {
	random := rand.New(rand.NewPCG(uint64(offset), 2))
	for len(code) < size {
		distance := int64(random.IntN(16))*70_001 - offset - int64(len(code))
		code = binary.LittleEndian.AppendUint32(append(code, 0x31, byte(0xc0+random.IntN(4)), callOpcode), uint32(distance))
	}
	return code[:size]
}

func TestCallsToOneFunctionCompress(t *testing.T) {
	const offset = 1<<32 + 3*BlockSize
	code := calls(offset, 100*BlockSize)
	sent := func(delta Delta) int64 {
		tr := trip{mode: Mode{delta, Zstd, 2}}
		return tr.mustRoundTrip(t, func(s Sink) error { return s.Write(0, offset, code) }).Sent
	}
	if filtered, plain := sent(Similar), sent(NoDelta); filtered > plain/2 {
		t.Errorf("%d bytes with the filter, and %d without", filtered, plain)
	}
	if looksLikeX86(noise(1)) {
		t.Error("noise looks like code")
	}
}

// Overlays that people have stored depend on these very bytes.
func TestX86FilterNeverChanges(t *testing.T) {
	const (
		distances = "\xe8\xff\xff\xff\xff" + "\x4c\x8d\x3d\x10\x00\x00\x00" + "\x48\x8b\x05\xe8\x00\x00\x00" + "\x48\x89\x0d\x00\x00\x00\x00" + "\x48\x8b\x07\xe8\x01\x02\x03"
		addresses = "\xe8\xff\x0f\x00\x00" + "\x4c\x8d\x3d\x17\x10\x00\x00" + "\x48\x8b\x05\xf6\x10\x00\x00" + "\x48\x89\x0d\x15\x10\x00\x00" + "\x48\x8b\x07\xe8\x01\x02\x03"
	)
	block := []byte(distances)
	toAddresses(block, 1<<32+0x1000)
	if string(block) != addresses {
		t.Errorf("got % x", block)
	}
}

func FuzzX86Filter(f *testing.F) {
	f.Add(calls(0, 100), int64(0))
	f.Add(bytes.Repeat([]byte{callOpcode}, 50), int64(0x058b48e8))
	f.Add(bytes.Repeat([]byte{0x48, 0x8d, 0x05, callOpcode}, 20), int64(1)<<40-7)
	f.Fuzz(func(t *testing.T, block []byte, offset int64) {
		got := slices.Clone(block)
		toAddresses(got, offset)
		toDistances(got, offset)
		if !bytes.Equal(got, block) {
			t.Errorf("% x came back as % x", block, got)
		}
	})
}
