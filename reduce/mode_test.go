package reduce

import (
	"errors"
	"math/rand/v2"
	"strings"
	"testing"

	"handoff/reduce/internal/blocktest"
	"handoff/reduce/internal/codec"
)

func TestEveryModeRoundTripsAndItsDeltaPays(t *testing.T) {
	inPaper, known := 0, blocktest.NoiseRun(0, 20)
	for _, mode := range Modes() {
		if parsed, err := ParseMode(" " + strings.ToUpper(mode.String())); err != nil || parsed != mode {
			t.Errorf("%s is parsed as %s, %v", mode, parsed, err)
		}
		if mode.InPaper() {
			inPaper++
		}
		tr := trip{mode: mode, base: newMemoryBase(known), damage: []int{5}}
		stats := tr.mustRoundTrip(t, func(s Sink) error { return s.Write(0, 0, blocktest.Edited(known, 1)) })
		paid := stats.Total().Packed < int64(len(known))/4
		if paid != (mode.Delta != NoDelta) || paid != (stats.Repaired > 0) {
			t.Errorf("%s: %+v", mode, stats)
		}
	}
	if inPaper != 108 {
		t.Errorf("%d modes are the paper's", inPaper)
	}
}

func TestSimilarFindsShiftedAndResentBlocks(t *testing.T) {
	known, fresh := blocktest.NoiseRun(0, 300), blocktest.NoiseRun(1000, 300)
	for name, c := range map[string]struct{ first, second []byte }{
		"shifted in the base":    {nil, known[1234:][:299*BlockSize]},
		"shifted in the history": {fresh, fresh[77:][:299*BlockSize]},
		"sent before":            {fresh, blocktest.Edited(fresh, 1)},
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
	tuning := Tuning{Mode: Mode{Similar, Zstd, 1}, SegmentSize: MaxSegment}
	e := NewEncoder(t.Context(), Wire{}, Common{HistoryBlocks: 100}, &memoryFile{}, NewCores(1), tuning)
	err := errors.Join(e.Write(0, 0, random), e.Write(0, 1<<20, blocktest.Noise(1)))
	if err != nil || len(e.open.stored) != len(random) {
		t.Errorf("%d bytes were stored, %v", len(e.open.stored), err)
	}
	tr := trip{mode: Mode{Similar, Zstd, 1}}
	tr.mustRoundTrip(t, func(s Sink) error {
		return errors.Join(s.Write(0, 0, random), s.Write(0, 0, blocktest.Edited(random, 1)))
	})
}

func TestBlocksReadAheadOnlyFillTheHistory(t *testing.T) {
	fresh := blocktest.NoiseRun(0, 100)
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

func TestCallsToOneFunctionCompress(t *testing.T) {
	const offset = 1<<32 + 3*BlockSize
	code := blocktest.Calls(offset, 100*BlockSize)
	sent := func(delta Delta) int64 {
		tr := trip{mode: Mode{delta, Zstd, 2}}
		return tr.mustRoundTrip(t, func(s Sink) error { return s.Write(0, offset, code) }).Sent
	}
	if filtered, plain := sent(Similar), sent(NoDelta); filtered > plain/2 {
		t.Errorf("%d bytes with the filter, and %d without", filtered, plain)
	}
	if codec.LooksLikeX86(blocktest.Noise(1)) {
		t.Error("noise looks like code")
	}
}

func TestTPAQSegmentsDoNotWaitForTheirNeighbours(t *testing.T) {
	fresh := blocktest.NoiseRun(0, 8)
	// Each case has so many other segments between a run and its edited copy.
	for between, mayRefer := range []bool{false, false, true} {
		tr := trip{mode: Mode{Similar, TPAQ, 1}, decoders: 3}
		stats := tr.mustRoundTrip(t, func(s Sink) error {
			err := errors.Join(s.Write(0, 0, fresh), s.Barrier(0, 0))
			for i := range between {
				err = errors.Join(err, s.Write(1, 0, blocktest.Noise(100+i)), s.Barrier(0, 0))
			}
			return errors.Join(err, s.Write(0, 0, blocktest.Edited(fresh, 1)))
		})
		if refers := stats.Sent < int64(len(fresh)+between*BlockSize)*3/4; refers != mayRefer {
			t.Errorf("with %d segments between, %d bytes were sent", between, stats.Sent)
		}
	}
}
