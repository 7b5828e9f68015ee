package reduce

import (
	"errors"
	"io"
	"slices"
	"testing"

	"handoff/reduce/internal/blocktest"
)

// twoPasses writes a segment, and then again with too many changes for any feature to survive.
func twoPasses(s Sink) error {
	first := blocktest.NoiseRun(0, testSegment/BlockSize)
	second := slices.Clone(first)
	const featureWindow = 16
	for at := 0; at < len(second); at += featureWindow {
		second[at]++
	}
	return errors.Join(s.Write(0, 0, first), s.Barrier(0, 0), s.Write(0, 0, second))
}

func TestSecondPassIsCodedAgainstTheFirst(t *testing.T) {
	tr := trip{mode: Mode{Similar, LZMA, 2}}
	if stats := tr.mustRoundTrip(t, twoPasses); stats.Sent > testSegment*3/4 {
		t.Errorf("the two passes took %d bytes, and the first alone takes %d", stats.Sent, testSegment/2)
	}
}

// A fullFile takes nothing, and reads as zeroes.
type fullFile struct{}

func (fullFile) WriteAt([]byte, int64) (int, error) { return 0, io.ErrShortWrite }

func (fullFile) ReadAt(p []byte, _ int64) (int, error) {
	clear(p)
	return len(p), nil
}

func TestFullDiskAtTheSourceCostsOnlyBytes(t *testing.T) {
	tr := trip{mode: Mode{Similar, LZMA, 2}, encodersHistory: fullFile{}}
	tr.mustRoundTrip(t, twoPasses)
}
