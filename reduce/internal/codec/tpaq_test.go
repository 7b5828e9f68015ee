package codec

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"handoff/reduce/internal/blocktest"
	"handoff/reduce/internal/format"
)

func TestRepeatsComeBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		window := slices.Clone(blocktest.Noise(1)[:1+random.IntN(100)])
		for range random.IntN(40) {
			from := random.IntN(len(window))
			for i := range random.IntN(300) {
				window = append(window, window[from+i])
			}
			window = append(window, byte(random.Int()))
		}
		start := random.IntN(len(window) + 1)
		repeats, kept := removeRepeats(window, start, 32)
		got := make([]byte, len(window)-start)
		if err := restoreRepeats(window[:start], repeats, kept, got); err != nil || !bytes.Equal(got, window[start:]) {
			t.Fatalf("%d bytes after a dictionary of %d do not come back: %v", len(got), start, err)
		}
		if len(got) > 3000 && len(kept) > len(got)/2 {
			t.Errorf("%d of %d bytes were kept", len(kept), len(got))
		}
	}
}

func TestTPAQBeatsLZMA(t *testing.T) {
	program := blocktest.Program(t)
	plain := program[len(program)/8:][:256<<10]
	lzma, lzmaErr := packLZMA(NewCompressor(), 7, nil, plain)
	mixed, mixedErr := packTPAQ(nil, 2, nil, plain)
	if err := errors.Join(lzmaErr, mixedErr); err != nil || len(mixed) >= len(lzma) {
		t.Errorf("TPAQ gives %d bytes, and LZMA %d: %v", len(mixed), len(lzma), err)
	}
}

func FuzzTPAQ(f *testing.F) {
	packed, err := packTPAQ(nil, 1, blocktest.Noise(0), blocktest.Edited(blocktest.Noise(0), 1))
	if err != nil {
		f.Fatal(err)
	}
	f.Add(packed)
	f.Add([]byte{1, 0, 3})
	f.Fuzz(func(t *testing.T, packed []byte) {
		plain, err := unpackTPAQ(blocktest.Noise(0), packed, make([]byte, format.BlockSize))
		if err == nil && len(plain) != format.BlockSize {
			t.Errorf("it gave %d bytes", len(plain))
		}
	})
}
