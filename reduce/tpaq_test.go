package reduce

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
)

func TestRepeatsComeBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		window := slices.Clone(noise(1)[:1+random.IntN(100)])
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
	program, err := os.ReadFile("/proc/self/exe")
	if err != nil {
		t.Fatal(err)
	}
	plain := program[len(program)/8:][:256<<10]
	lzma, lzmaErr := packLZMA(newCore(), 7, nil, plain)
	mixed, mixedErr := packTPAQ(nil, 2, nil, plain)
	if err := errors.Join(lzmaErr, mixedErr); err != nil || len(mixed) >= len(lzma) {
		t.Errorf("TPAQ gives %d bytes, and LZMA %d: %v", len(mixed), len(lzma), err)
	}
}

func TestTPAQSegmentsDoNotWaitForTheirNeighbours(t *testing.T) {
	fresh := noiseRun(0, 8)
	// Each case has so many other segments between a run and its edited copy.
	for between, mayRefer := range []bool{false, false, true} {
		tr := trip{mode: Mode{Similar, TPAQ, 1}, decoders: 3}
		stats := tr.mustRoundTrip(t, func(s Sink) error {
			err := errors.Join(s.Write(0, 0, fresh), s.Barrier(0, 0))
			for i := range between {
				err = errors.Join(err, s.Write(1, 0, noise(100+i)), s.Barrier(0, 0))
			}
			return errors.Join(err, s.Write(0, 0, edited(fresh, 1)))
		})
		if refers := stats.Sent < int64(len(fresh)+between*BlockSize)*3/4; refers != mayRefer {
			t.Errorf("with %d segments between, %d bytes were sent", between, stats.Sent)
		}
	}
}

func FuzzTPAQ(f *testing.F) {
	packed, err := packTPAQ(nil, 1, noise(0), edited(noise(0), 1))
	if err != nil {
		f.Fatal(err)
	}
	f.Add(packed)
	f.Add([]byte{1, 0, 3})
	f.Fuzz(func(t *testing.T, packed []byte) {
		if plain, err := unpackTPAQ(noise(0), packed, make([]byte, BlockSize)); err == nil && len(plain) != BlockSize {
			t.Errorf("it gave %d bytes", len(plain))
		}
	})
}
