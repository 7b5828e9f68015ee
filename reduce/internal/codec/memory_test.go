package codec

import (
	"bytes"
	"os"
	"runtime"
	"slices"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"handoff/reduce/internal/blocktest"
)

// allocatedBy counts garbage too.
func allocatedBy(work func()) int64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return int64(after.TotalAlloc - before.TotalAlloc)
}

func residentIn(t *testing.T, mapped []byte) (size int64) {
	if mapped == nil {
		return 0
	}
	pages := make([]byte, len(mapped)/os.Getpagesize())
	_, _, errno := unix.Syscall(unix.SYS_MINCORE,
		uintptr(unsafe.Pointer(&mapped[0])), uintptr(len(mapped)), uintptr(unsafe.Pointer(&pages[0])))
	if errno != 0 {
		t.Fatal(errno)
	}
	for _, page := range pages {
		size += int64(page&1) * int64(os.Getpagesize())
	}
	return size
}

func TestCodecsKeepToTheirEstimates(t *testing.T) {
	// Content that repeats is quick to pack, and takes tables as large as any other.
	small, large := blocktest.NoiseRun(0, 16), bytes.Repeat(blocktest.NoiseRun(0, 16), 24)
	for _, s := range allSettings() {
		if isTried := s.codec == Zstd || s.level <= 1 || s.level == All[s.codec].Levels; !isTried {
			continue
		}
		for _, plain := range [][]byte{small, large} {
			checkEstimates(t, s, nil, plain)
			if TakesDictionary(s.codec) {
				checkEstimates(t, s, slices.Concat(plain, plain), plain)
			}
		}
	}
}

func checkEstimates(t *testing.T, s setting, dictionary, plain []byte) {
	var packed []byte
	var err error
	c := NewCompressor()
	defer c.free()
	took := allocatedBy(func() { packed, err = All[s.codec].Pack(c, int(s.level), dictionary, plain) })
	if err != nil {
		t.Fatal(err)
	}
	took += residentIn(t, c.tablesFor(tableKind{codec: LZMA}).mapped)
	const harness = 64 << 10
	dictionarySize, plainSize := int64(len(dictionary)), int64(len(plain))
	wanted := DemandOf(s.codec, s.level, dictionarySize, plainSize)
	if most := wanted.Size() - dictionarySize - plainSize + harness; took > most {
		t.Errorf("%s packs %d KiB in %d KiB, and reserves %d", s, plainSize>>10, took>>10, most>>10)
	}
	room := make([]byte, plainSize, 2*plainSize)
	took = allocatedBy(func() { _, err = All[s.codec].Unpack(dictionary, packed, room) })
	if most := MemoryToUnpack(s.codec, packed, dictionarySize, plainSize) + harness; err != nil || took > most {
		t.Errorf("%s unpacks %d KiB in %d KiB, and reserves %d: %v", s, plainSize>>10, took>>10, most>>10, err)
	}
}
