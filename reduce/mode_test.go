package reduce

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// edited is the blocks of a run, each with a few bytes changed.
func edited(run []byte, edit byte) []byte {
	run = slices.Clone(run)
	for at := 100; at < len(run); at += 1000 {
		run[at] += edit
	}
	return run
}

func TestEveryModeRoundTripsAndItsDeltaPays(t *testing.T) {
	inPaper, known := 0, noiseRun(0, 20)
	for _, mode := range Modes() {
		if parsed, err := ParseMode(" " + strings.ToUpper(mode.String())); err != nil || parsed != mode {
			t.Errorf("%s is parsed as %s, %v", mode, parsed, err)
		}
		if mode.InPaper() {
			inPaper++
		}
		tr := trip{mode: mode, base: newMemoryBase(known), damage: []int{5}}
		stats := tr.mustRoundTrip(t, func(s Sink) error { return s.Write(0, 0, edited(known, 1)) })
		if paid := stats.Total().Packed < int64(len(known))/4; paid != (mode.Delta != NoDelta) || paid != (stats.Repaired > 0) {
			t.Errorf("%s: %+v", mode, stats)
		}
	}
	if inPaper != 108 {
		t.Errorf("%d modes are the paper's", inPaper)
	}
}

func TestLevelsDiffer(t *testing.T) {
	binary, err := os.ReadFile("/proc/self/exe")
	if err != nil {
		t.Fatal(err)
	}
	plain := binary[len(binary)/3:][:1<<20]
	packers := map[string]func(int) ([]byte, error){"lzma in Go": func(level int) ([]byte, error) { return packGoLZMA(level, plain) }}
	for _, c := range codecs[Gzip : LZMA+1] {
		packers[c.name] = func(level int) ([]byte, error) { return c.pack(newCore(), level, nil, plain) }
	}
	for name, pack := range packers {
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

func TestSimilarFindsShiftedAndResentBlocks(t *testing.T) {
	known, fresh := noiseRun(0, 300), noiseRun(1000, 300)
	for name, c := range map[string]struct{ first, second []byte }{
		"shifted in the base":    {nil, known[1234:][:299*BlockSize]},
		"shifted in the history": {fresh, fresh[77:][:299*BlockSize]},
		"sent before":            {fresh, edited(fresh, 1)},
	} {
		tr := trip{mode: Mode{Similar, Zstd, 2}, base: newMemoryBase(known)}
		stats := tr.mustRoundTrip(t, func(s Sink) error {
			return errors.Join(s.Write(1, 0, c.first), s.Barrier(0, 0), s.Write(1, 0, c.second))
		})
		if cost := stats.Sent - int64(len(c.first)/2); cost > int64(len(c.second))/20 {
			t.Errorf("%s: %d bytes", name, cost)
		}
	}
}

func TestNoiseIsNotCompressed(t *testing.T) {
	random := make([]byte, 50*BlockSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(random)
	e := NewEncoder(t.Context(), Wire{}, Common{HistoryBlocks: 100}, &memorySpill{}, NewCores(1), Tuning{Mode: Mode{Similar, Zstd, 1}, SegmentSize: MaxSegment})
	if err := errors.Join(e.Write(0, 0, random), e.Write(0, 1<<20, noise(1))); err != nil || len(e.open.stored) != len(random) {
		t.Errorf("%d bytes were stored, %v", len(e.open.stored), err)
	}
	tr := trip{mode: Mode{Similar, Zstd, 1}}
	tr.mustRoundTrip(t, func(s Sink) error { return errors.Join(s.Write(0, 0, random), s.Write(0, 0, edited(random, 1))) })
}

func TestHintsOnlyFillTheHistory(t *testing.T) {
	fresh := noiseRun(0, 100)
	var tr trip
	stats := tr.mustRoundTrip(t, func(s Sink) error {
		if e, ok := s.(*Encoder); ok {
			if err := errors.Join(e.Hint(0, 0, fresh), e.Hint(0, 0, fresh)); err != nil {
				return err
			}
		}
		return s.Write(1, 0, fresh[:40*BlockSize])
	})
	if stats.Hinted != 100*BlockSize || stats.History != 40*BlockSize || stats.Literal != 0 {
		t.Errorf("%+v", stats)
	}
}

// A host without cgo must read what one with it writes, and the other way round.
func TestBothLZMAsReadEachOther(t *testing.T) {
	if !HasLibLZMA() {
		t.Fatal("this test needs cgo and liblzma")
	}
	plain := edited(noiseRun(0, 40), 1)
	for _, dictionary := range [][]byte{nil, noiseRun(0, 30), noiseRun(500, 1)} {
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

func TestVCDIFFAgreesWithXdelta3(t *testing.T) {
	binary, err := os.ReadFile("/proc/self/exe")
	if err != nil {
		t.Fatal(err)
	}
	source := filepath.Join(t.TempDir(), "source")
	xdelta3 := func(input []byte, args ...string) []byte {
		cmd := exec.Command("xdelta3", append(args, "-D", "-R", "-c", "-s", source)...)
		cmd.Stdin = bytes.NewReader(input)
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("xdelta3 %s: %v", args, err)
		}
		return out
	}
	for i := range 40 {
		at := i * (len(binary) / 41)
		old, target, got := binary[at:][:BlockSize], edited(binary[at+i*i*3:][:BlockSize], byte(i)), make([]byte, BlockSize)
		if err := os.WriteFile(source, old, 0o600); err != nil {
			t.Fatal(err)
		}
		if !bytes.Equal(xdelta3(encodeVCDIFF(old, target), "-d"), target) {
			t.Errorf("case %d: xdelta3 reads our delta otherwise", i)
		}
		if err := decodeVCDIFF(old, xdelta3(target, "-e", "-9", "-n", "-A=", "-S", "none"), got); err != nil || !bytes.Equal(got, target) {
			t.Errorf("case %d: we read xdelta3's delta otherwise: %v", i, err)
		}
	}
}

func FuzzDeltas(f *testing.F) {
	old := noise(0)
	for _, d := range differs {
		f.Add(d.diff(old, edited(slices.Concat(old[50:], old[:50]), 1)))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		target, got := slices.Concat(input, old)[:BlockSize], make([]byte, BlockSize)
		for delta, d := range differs {
			_ = d.patch(old, input, got)
			if err := d.patch(old, d.diff(old, target), got); err != nil || !bytes.Equal(got, target) {
				t.Errorf("%s does not come back: %v", deltaNames[delta], err)
			}
		}
	})
}
