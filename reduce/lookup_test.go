package reduce

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"handoff/reduce/internal/blocktest"
	"handoff/reduce/internal/lookup"
)

// memorySources has a memoryBase as its only dedup source.
type memorySources struct {
	*memoryBase
	sourceKind  Holder
	byShortHash map[Tag]int64
	byFeature   map[uint32]int64
}

func newMemorySources(sourceKind Holder, data []byte) *memorySources {
	l := &memorySources{memoryBase: newMemoryBase(data), sourceKind: sourceKind}
	l.byShortHash = map[Tag]int64{}
	l.byFeature = map[uint32]int64{}
	for number, digest := range l.digests {
		l.byShortHash[digest.Tag()] = int64(number)
		for _, feature := range OutlineOf(data[number*BlockSize:][:BlockSize]) {
			l.byFeature[feature] = int64(number)
		}
	}
	return l
}

func (l *memorySources) Find(_ context.Context, shortHashes []Tag) []Holding {
	matches := make([]Holding, len(shortHashes))
	for i, shortHash := range shortHashes {
		if number, found := l.byShortHash[shortHash]; found {
			matches[i] = Holding{Shelf: l, Block: number, Digest: l.digests[number], Holder: l.sourceKind}
		}
	}
	return matches
}

func (l *memorySources) FindLike(minHash Outline) Holding {
	for _, feature := range minHash {
		if number, found := l.byFeature[feature]; found {
			return Holding{Shelf: l, Block: number, Holder: l.sourceKind}
		}
	}
	return Holding{}
}

func writeAll(data []byte) func(Sink) error {
	return func(s Sink) error { return s.Write(0, 0, data) }
}

func TestWhatOnlyTheDecoderHasIsNotSent(t *testing.T) {
	held := blocktest.PureNoise(1, 1000)
	for _, sourceKind := range []Holder{InBase, InCache, InGroup} {
		tr := trip{mode: Mode{Similar, Zstd, 1}, sources: newMemorySources(sourceKind, held)}
		stats := tr.mustRoundTrip(t, writeAll(held))
		if stats.Found[sourceKind] != int64(len(held)) || stats.Sent+stats.Asked > 10*1000 {
			t.Errorf("dedup source of kind %d: %+v", sourceKind, stats)
		}
	}
}

func TestChangedBlockCostsOnlyItsChange(t *testing.T) {
	const blocks = 500
	old := blocktest.PureNoise(1, blocks)
	changed := slices.Clone(old)
	for i := range blocks {
		changed[i*BlockSize+i*7]++
	}
	for _, mode := range []Mode{{}, {Similar, Zstd, 1}} {
		tr := trip{mode: mode, sources: newMemorySources(InCache, old)}
		stats := tr.mustRoundTrip(t, writeAll(changed))
		if stats.Sent+stats.Asked > blocks*2*lookup.LineSize || stats.Repaired > 0 {
			t.Errorf("%s: %+v", mode, stats)
		}
	}
}

func TestBlockThatWasFoundServesInADictionary(t *testing.T) {
	held := blocktest.PureNoise(1, 200)
	tr := trip{mode: Mode{Similar, Zstd, 2}, sources: newMemorySources(InBase, held)}
	stats := tr.mustRoundTrip(t, func(s Sink) error {
		return errors.Join(s.Write(0, 0, held), s.Barrier(0, 0), s.Write(1, 0, held[77:][:199*BlockSize]))
	})
	if stats.Sent > int64(len(held))/20 {
		t.Errorf("shifted copies of what was found took %d bytes", stats.Sent)
	}
}

// A liar's block has the wanted one's digest as far as a query can tell, and is another.
type liar struct{ *memorySources }

func (l liar) Find(ctx context.Context, shortHashes []Tag) []Holding {
	matches := l.memorySources.Find(ctx, shortHashes)
	for i := range matches {
		matches[i].Shelf = l
		matches[i].Digest[len(Digest{})-1]++
	}
	return matches
}

func (l liar) Read(first int64, data []byte, digests []Digest) []int {
	damaged := l.memorySources.Read(first, data, digests)
	for i := range digests {
		data[i*BlockSize]++
		digests[i][len(Digest{})-1]++
	}
	return damaged
}

func TestFalseMatchCostsOnlyBytes(t *testing.T) {
	held := blocktest.NoiseRun(0, 100)
	for _, mode := range []Mode{{}, {Similar, Zstd, 1}} {
		tr := trip{mode: mode, sources: liar{newMemorySources(InBase, held)}}
		stats := tr.mustRoundTrip(t, func(s Sink) error {
			return errors.Join(s.Write(0, 0, held), s.Write(1, 0, held))
		})
		if stats.Repaired < int64(len(held)) {
			t.Errorf("%s: %d bytes were repaired", mode, stats.Repaired)
		}
	}
}

func TestLineThatFitsItsCheckByChanceIsRepairedAlone(t *testing.T) {
	old := blocktest.PureNoise(1, 50)
	changed := slices.Clone(old)
	for block := range slices.Chunk(changed, BlockSize) {
		block[0]++
	}
	random := rand.NewChaCha8([32]byte{2})
	const line = 5
	checks := lookup.AppendLineChecks(nil, old)
	for same := lookup.LineSet(0); same&(1<<line) == 0; same, _ = lookup.CompareLines(changed, checks) {
		_, _ = random.Read(changed[line*lookup.LineSize:][:lookup.LineSize])
	}
	tr := trip{sources: newMemorySources(InCache, old)}
	if stats := tr.mustRoundTrip(t, writeAll(changed)); stats.Repaired != BlockSize {
		t.Errorf("%d bytes were repaired", stats.Repaired)
	}
}

func TestQueriesThatFindNothingStayUnderOnePercent(t *testing.T) {
	// These shrink to a twentieth, so a short hash for each would be 2%.
	content := blocktest.PureNoise(1, 30_000)
	for block := range slices.Chunk(content, BlockSize) {
		clear(block[BlockSize/20:])
	}
	tr := trip{mode: Mode{Codec: S2}, sources: newMemorySources(InGroup, blocktest.Noise(0))}
	stats := tr.mustRoundTrip(t, writeAll(content))
	// Until the first segments are packed, the encoder goes by its guess.
	const guessed = maxBatches*batchBlocks*shortHashSize + firstMinHashCredit
	if stats.Asked == 0 || stats.Asked > stats.Sent/100+guessed {
		t.Errorf("%d bytes were for lookups, and %d sent", stats.Asked, stats.Sent)
	}
}

// A farEnd replies that it has nothing, a round trip after each query.
type farEnd struct{ replies chan []byte }

const (
	roundTrip     = time.Second
	shortHashSize = 4
)

func (f farEnd) Write(query []byte) (int, error) {
	count := (len(query) - 2) / shortHashSize
	time.AfterFunc(roundTrip, func() {
		for range (count + 7) / 8 {
			f.replies <- []byte{0}
		}
	})
	return len(query), nil
}

func (f farEnd) Read(p []byte) (int, error) { return copy(p, <-f.replies), nil }

func TestQueriesDoNotWaitForEachOther(t *testing.T) {
	content := blocktest.PureNoise(1, 8*batchBlocks)
	synctest.Test(t, func(t *testing.T) {
		wires := &Questions{Tags: farEnd{make(chan []byte, len(content))}}
		archive := Archive{Common{HistoryBlocks: MaxHistoryBlocks, Questions: wires}, &memoryFile{}}
		began := time.Now()
		tuning := Tuning{SegmentSize: MaxSegment}
		stats, err := archive.Pack(t.Context(), io.Discard, NewCores(1), tuning, func(e *Encoder) error {
			err := e.Write(0, 0, content)
			e.StopAsking()
			return errors.Join(err, e.Write(0, 0, blocktest.PureNoise(2, 10)))
		})
		const eachLookup = batchBlocks*shortHashSize + batchBlocks/8
		if took := time.Since(began); err != nil || took != roundTrip || stats.Asked != 8*eachLookup {
			t.Errorf("%d bytes of queries took %s: %v", stats.Asked, took, err)
		}
	})
}

// Stored caches have these features.
func TestMinHashNeverChanges(t *testing.T) {
	block := bytes.Repeat([]byte("0123456789abcdef"), BlockSize/16)
	if got, want := OutlineOf(block), (Outline{0x4c1ea5ce, 0xc2e6f2df}); got != want {
		t.Errorf("got %#x, want %#x", got, want)
	}
	if got := OutlineOf(make([]byte, BlockSize)); got != (Outline{}) {
		t.Errorf("zeroes have the min-hash %#x", got)
	}
}
