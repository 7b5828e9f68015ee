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
)

// A memoryLibrary offers a memoryBase's blocks.
type memoryLibrary struct {
	*memoryBase
	holder Holder
	byTag  map[Tag]int64
	likes  map[uint32]int64
}

func newMemoryLibrary(holder Holder, data []byte) *memoryLibrary {
	l := &memoryLibrary{memoryBase: newMemoryBase(data), holder: holder, byTag: map[Tag]int64{}, likes: map[uint32]int64{}}
	for number, digest := range l.digests {
		l.byTag[digest.Tag()] = int64(number)
		for _, feature := range OutlineOf(data[number*BlockSize:][:BlockSize]) {
			l.likes[feature] = int64(number)
		}
	}
	return l
}

func (l *memoryLibrary) Find(_ context.Context, tags []Tag) []Holding {
	holdings := make([]Holding, len(tags))
	for i, tag := range tags {
		if number, found := l.byTag[tag]; found {
			holdings[i] = Holding{Shelf: l, Block: number, Digest: l.digests[number], Holder: l.holder}
		}
	}
	return holdings
}

func (l *memoryLibrary) FindLike(outline Outline) Holding {
	for _, feature := range outline {
		if number, found := l.likes[feature]; found {
			return Holding{Shelf: l, Block: number, Holder: l.holder}
		}
	}
	return Holding{}
}

// pureNoise does not compress, so whatever is saved on it was not sent.
func pureNoise(seed byte, blocks int) []byte {
	data := make([]byte, blocks*BlockSize)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func writeAll(data []byte) func(Sink) error {
	return func(s Sink) error { return s.Write(0, 0, data) }
}

func TestWhatOnlyTheDecoderHasIsNotSent(t *testing.T) {
	held := pureNoise(1, 1000)
	for _, holder := range []Holder{InBase, InCache, InGroup} {
		tr := trip{mode: Mode{Similar, Zstd, 1}, library: newMemoryLibrary(holder, held)}
		stats := tr.mustRoundTrip(t, writeAll(held))
		if stats.Found[holder] != int64(len(held)) || stats.Sent+stats.Asked > 10*1000 {
			t.Errorf("holder %d: %+v", holder, stats)
		}
	}
}

func TestChangedBlockCostsOnlyItsChange(t *testing.T) {
	const blocks = 500
	old := pureNoise(1, blocks)
	changed := slices.Clone(old)
	for i := range blocks {
		changed[i*BlockSize+i*7]++
	}
	for _, mode := range []Mode{{}, {Similar, Zstd, 1}} {
		tr := trip{mode: mode, library: newMemoryLibrary(InCache, old)}
		if stats := tr.mustRoundTrip(t, writeAll(changed)); stats.Sent+stats.Asked > blocks*2*lineSize || stats.Repaired > 0 {
			t.Errorf("%s: %+v", mode, stats)
		}
	}
}

func TestBlockThatWasFoundServesInADictionary(t *testing.T) {
	held := pureNoise(1, 200)
	tr := trip{mode: Mode{Similar, Zstd, 2}, library: newMemoryLibrary(InBase, held)}
	stats := tr.mustRoundTrip(t, func(s Sink) error {
		return errors.Join(s.Write(0, 0, held), s.Barrier(0, 0), s.Write(1, 0, held[77:][:199*BlockSize]))
	})
	if stats.Sent > int64(len(held))/20 {
		t.Errorf("shifted copies of what was found took %d bytes", stats.Sent)
	}
}

// A liar's block has the wanted one's digest as far as a question can tell, and is another.
type liar struct{ *memoryLibrary }

func (l liar) Find(ctx context.Context, tags []Tag) []Holding {
	holdings := l.memoryLibrary.Find(ctx, tags)
	for i := range holdings {
		holdings[i].Shelf = l
		holdings[i].Digest[len(Digest{})-1]++
	}
	return holdings
}

func (l liar) Read(first int64, data []byte, digests []Digest) []int {
	damaged := l.memoryLibrary.Read(first, data, digests)
	for i := range digests {
		data[i*BlockSize]++
		digests[i][len(Digest{})-1]++
	}
	return damaged
}

func TestFalseMatchCostsOnlyBytes(t *testing.T) {
	held := noiseRun(0, 100)
	for _, mode := range []Mode{{}, {Similar, Zstd, 1}} {
		tr := trip{mode: mode, library: liar{newMemoryLibrary(InBase, held)}}
		stats := tr.mustRoundTrip(t, func(s Sink) error { return errors.Join(s.Write(0, 0, held), s.Write(1, 0, held)) })
		if stats.Repaired < int64(len(held)) {
			t.Errorf("%s: %d bytes were repaired", mode, stats.Repaired)
		}
	}
}

func TestLineThatFitsItsCheckByChanceIsRepairedAlone(t *testing.T) {
	old := pureNoise(1, 50)
	changed := slices.Clone(old)
	for block := range slices.Chunk(changed, BlockSize) {
		block[0]++
	}
	random := rand.NewChaCha8([32]byte{2})
	for isFooled := false; !isFooled; isFooled = lineCheck(changed, 5) == lineCheck(old, 5) {
		_, _ = random.Read(lineOf(changed, 5))
	}
	tr := trip{library: newMemoryLibrary(InCache, old)}
	if stats := tr.mustRoundTrip(t, writeAll(changed)); stats.Repaired != BlockSize {
		t.Errorf("%d bytes were repaired", stats.Repaired)
	}
}

func TestQuestionsThatFindNothingStayUnderOnePercent(t *testing.T) {
	// These shrink to a twentieth, so a tag for each would be 2%.
	content := pureNoise(1, 30_000)
	for block := range slices.Chunk(content, BlockSize) {
		clear(block[BlockSize/20:])
	}
	tr := trip{mode: Mode{Codec: S2}, library: newMemoryLibrary(InGroup, noise(0))}
	stats := tr.mustRoundTrip(t, writeAll(content))
	// Until the first segments are packed, the encoder goes by its guess.
	const guessed = maxParcels*parcelBlocks*tagSize + outlinesAdvance
	if stats.Asked == 0 || stats.Asked > stats.Sent/100+guessed {
		t.Errorf("%d bytes were asked, and %d sent", stats.Asked, stats.Sent)
	}
}

// A farEnd answers that it has nothing, a round trip after each question.
type farEnd struct{ answers chan []byte }

const roundTrip = time.Second

func (f farEnd) Write(question []byte) (int, error) {
	count := (len(question) - 2) / tagSize
	time.AfterFunc(roundTrip, func() {
		for range (count + 7) / 8 {
			f.answers <- []byte{0}
		}
	})
	return len(question), nil
}

func (f farEnd) Read(p []byte) (int, error) { return copy(p, <-f.answers), nil }

func TestQuestionsDoNotWaitForEachOther(t *testing.T) {
	content := pureNoise(1, 8*parcelBlocks)
	synctest.Test(t, func(t *testing.T) {
		questions := &Questions{Tags: farEnd{make(chan []byte, len(content))}}
		archive := Archive{Common{HistoryBlocks: MaxHistoryBlocks, Questions: questions}, &memorySpill{}}
		began := time.Now()
		stats, err := archive.Pack(t.Context(), io.Discard, NewCores(1), Tuning{SegmentSize: MaxSegment}, func(e *Encoder) error {
			err := e.Write(0, 0, content)
			e.StopAsking()
			return errors.Join(err, e.Write(0, 0, pureNoise(2, 10)))
		})
		if took := time.Since(began); err != nil || took != roundTrip || stats.Asked != 8*(parcelBlocks*tagSize+parcelBlocks/8) {
			t.Errorf("%d bytes of questions took %s: %v", stats.Asked, took, err)
		}
	})
}

// Stored caches have these features.
func TestOutlineNeverChanges(t *testing.T) {
	block := bytes.Repeat([]byte("0123456789abcdef"), BlockSize/16)
	if got, want := OutlineOf(block), (Outline{0x4c1ea5ce, 0xc2e6f2df}); got != want {
		t.Errorf("got %#x, want %#x", got, want)
	}
	if got := OutlineOf(zeroBlock[:]); got != (Outline{}) {
		t.Errorf("zeroes have the outline %#x", got)
	}
}

func FuzzAnswer(f *testing.F) {
	f.Add([]byte{1, 2, 3, 4, 5}, uint8(3))
	f.Fuzz(func(t *testing.T, wire []byte, count uint8) {
		entries, size, err := aboutTags.readAnswer(bytes.NewReader(wire), int(count))
		var again bytes.Buffer
		if err == nil && (writeAnswer(&again, entries) != nil || again.Len() != size || size > len(wire)) {
			t.Errorf("%d bytes were read as %d, and written as %d", len(wire), size, again.Len())
		}
	})
}
