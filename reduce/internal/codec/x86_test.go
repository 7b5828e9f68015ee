package codec

import (
	"bytes"
	"slices"
	"testing"

	"handoff/reduce/internal/blocktest"
)

// Overlays that people have stored depend on these very bytes.
func TestX86FilterNeverChanges(t *testing.T) {
	const (
		distances = "\xe8\xff\xff\xff\xff" + "\x4c\x8d\x3d\x10\x00\x00\x00" + "\x48\x8b\x05\xe8\x00\x00\x00" +
			"\x48\x89\x0d\x00\x00\x00\x00" + "\x48\x8b\x07\xe8\x01\x02\x03"
		addresses = "\xe8\xff\x0f\x00\x00" + "\x4c\x8d\x3d\x17\x10\x00\x00" + "\x48\x8b\x05\xf6\x10\x00\x00" +
			"\x48\x89\x0d\x15\x10\x00\x00" + "\x48\x8b\x07\xe8\x01\x02\x03"
	)
	block := []byte(distances)
	ToAddresses(block, 1<<32+0x1000)
	if string(block) != addresses {
		t.Errorf("got % x", block)
	}
}

func FuzzX86Filter(f *testing.F) {
	f.Add(blocktest.Calls(0, 100), int64(0))
	f.Add(bytes.Repeat([]byte{callOpcode}, 50), int64(0x058b48e8))
	f.Add(bytes.Repeat([]byte{0x48, 0x8d, 0x05, callOpcode}, 20), int64(1)<<40-7)
	f.Fuzz(func(t *testing.T, block []byte, offset int64) {
		got := slices.Clone(block)
		ToAddresses(got, offset)
		ToDistances(got, offset)
		if !bytes.Equal(got, block) {
			t.Errorf("% x came back as % x", block, got)
		}
	})
}
