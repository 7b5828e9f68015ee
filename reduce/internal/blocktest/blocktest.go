// Package blocktest makes the content that the reducer's tests use.
package blocktest

import (
	"encoding/binary"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"testing"

	"handoff/reduce/internal/format"
)

// Noise returns a block that follows from its seed, half of which compresses.
func Noise(seed int) []byte {
	random := rand.New(rand.NewPCG(uint64(seed), 1))
	block := make([]byte, format.BlockSize)
	for i := range format.BlockSize / 2 {
		block[i] = byte(random.Uint32())
	}
	return block
}

// NoiseRun returns the Noise of count seeds, from first on.
func NoiseRun(first, count int) []byte {
	var run []byte
	for i := range count {
		run = append(run, Noise(first+i)...)
	}
	return run
}

// PureNoise does not compress, so whatever is saved on it was not sent.
func PureNoise(seed byte, blocks int) []byte {
	data := make([]byte, blocks*format.BlockSize)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// Edited is the blocks of a run, each with a few bytes changed.
func Edited(run []byte, edit byte) []byte {
	run = slices.Clone(run)
	for at := 100; at < len(run); at += 1000 {
		run[at] += edit
	}
	return run
}

// Calls is x86 code for this offset that keeps calling the same few functions.
func Calls(offset int64, size int) (code []byte) {
	const callOpcode = 0xe8
	random := rand.New(rand.NewPCG(uint64(offset), 2))
	for len(code) < size {
		distance := int64(random.IntN(16))*70_001 - offset - int64(len(code))
		code = append(code, 0x31, byte(0xc0+random.IntN(4)), callOpcode)
		code = binary.LittleEndian.AppendUint32(code, uint32(distance))
	}
	return code[:size]
}

// Program returns the running test's own executable, which has real code and tables.
func Program(t testing.TB) []byte {
	program, err := os.ReadFile("/proc/self/exe")
	if err != nil {
		t.Fatal(err)
	}
	return program
}

// LiveHeap returns the size of the heap without its garbage.
func LiveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
