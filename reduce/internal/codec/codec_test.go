package codec

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"handoff/reduce/internal/blocktest"
	"handoff/reduce/internal/format"
)

// repetitive returns text that repeats itself at every distance, in runs of up to longest bytes.
func repetitive(size, longest int) []byte {
	random := rand.New(rand.NewPCG(1, 2))
	text := []byte{0}
	for len(text) < size {
		from := len(text) - 1 - random.IntN(min(len(text), 1<<random.IntN(24)))
		for i := range random.IntN(1 + random.IntN(longest)) {
			text = append(text, text[from+i])
		}
		text = append(text, byte(random.IntN(64)))
	}
	return text[:size]
}

func TestLevelsDiffer(t *testing.T) {
	// The levels of gzip and liblzma differ in how hard they search, and the others' in how much they see at once.
	dense, long := repetitive(128<<10, 200), repetitive(5<<18, 1000)
	c := NewCompressor()
	defer c.free()
	for name, pack := range map[string]func(int) ([]byte, error){
		"gzip":       func(level int) ([]byte, error) { return packGzip(c, level, nil, dense) },
		"lzma":       func(level int) ([]byte, error) { return packLZMA(c, level, nil, dense) },
		"bzip2":      func(level int) ([]byte, error) { return packBzip2(c, level, nil, long) },
		"lzma in Go": func(level int) ([]byte, error) { return packGoLZMA(level, long) },
	} {
		var sizes []int
		for level := 1; level <= 9; level++ {
			packed, err := pack(level)
			if err != nil || slices.Contains(sizes, len(packed)) {
				t.Errorf("%s: level %d gives %d bytes, after %v; %v", name, level, len(packed), sizes, err)
			}
			sizes = append(sizes, len(packed))
		}
	}
}

// A host without cgo must read what one with it writes, and the other way round.
func TestBothLZMAsReadEachOther(t *testing.T) {
	if !HasLibLZMA() {
		t.Fatal("this test needs cgo and liblzma")
	}
	plain := blocktest.Edited(blocktest.NoiseRun(0, 40), 1)
	for _, dictionary := range [][]byte{nil, blocktest.NoiseRun(0, 30), blocktest.NoiseRun(500, 1)} {
		packed, err := packLibLZMA(nil, 5, dictionary, plain)
		if got, goErr := unpackGoLZMA(dictionary, packed, len(plain)); !bytes.Equal(got, plain) {
			t.Errorf("with a dictionary of %d bytes: %v, %v", len(dictionary), err, goErr)
		}
	}
	packed, err := packGoLZMA(5, plain)
	if got, libErr := unpackLibLZMA(nil, packed, len(plain)); !bytes.Equal(got, plain) {
		t.Errorf("%v, %v", err, libErr)
	}
}

// A compressor's tables and buffers hold what the segment before left in them.
func TestOneCompressorPacksAnyRunOfSegments(t *testing.T) {
	c := NewCompressor()
	defer c.free()
	largest := blocktest.NoiseRun(0, format.MaxDictionary/format.BlockSize)
	const end = 40 * format.BlockSize
	plain := slices.Concat(blocktest.Edited(largest[:end], 1), blocktest.Edited(largest[len(largest)-end:], 2))
	for _, dictionary := range [][]byte{largest, nil, plain[:format.BlockSize], largest[format.BlockSize:], nil} {
		for _, s := range []setting{{Zstd, 1}, {LZMA, 1}, {Zstd, 2}} {
			packed, err := All[s.codec].Pack(c, int(s.level), dictionary, plain)
			if err != nil {
				t.Fatal(err)
			}
			if got, err := All[s.codec].Unpack(dictionary, packed, make([]byte, len(plain))); !bytes.Equal(got, plain) {
				t.Errorf("%s with a dictionary of %d bytes: %v", s, len(dictionary), err)
			}
		}
	}
}

// A setting is a codec at one of its levels.
type setting struct {
	codec Codec
	level uint8
}

func (s setting) String() string { return fmt.Sprintf("%s-%d", All[s.codec].Name, s.level) }

func allSettings() (all []setting) {
	for codec, implementation := range All {
		for level := min(1, implementation.Levels); level <= implementation.Levels; level++ {
			all = append(all, setting{Codec(codec), level})
		}
	}
	return all
}
