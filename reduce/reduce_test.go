package reduce

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"pgregory.net/rapid"

	"handoff/reduce/internal/blocktest"
	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/lookup"
)

func drawWrite(t *rapid.T) func(Sink) error {
	space := Space(rapid.IntRange(0, 2).Draw(t, "space"))
	offset := rapid.Int64Range(0, 12).Draw(t, "offset")
	offset *= rapid.SampledFrom([]int64{1, BlockSize, 1 << 44}).Draw(t, "unit")
	var data []byte
	for _, seed := range rapid.SliceOfN(rapid.IntRange(-3, 24), 1, 12).Draw(t, "blocks") {
		switch {
		case seed < 0:
			data = append(data, make([]byte, BlockSize)...)
		case seed > 20:
			data = append(data, blocktest.Calls(int64(seed), 2*BlockSize)...)
		default:
			data = append(data, blocktest.NoiseRun(seed, 1+seed%3)...)
		}
	}
	for _, at := range rapid.SliceOfN(rapid.IntRange(0, len(data)-1), 0, 4).Draw(t, "edits") {
		data[at]++
	}
	data = data[:len(data)-rapid.SampledFrom([]int{0, 0, 0, 1, 3000}).Draw(t, "cut")]
	kind := rapid.IntRange(0, 7).Draw(t, "kind")
	return func(s Sink) error {
		switch kind {
		case 0:
			return s.Zero(space, offset, int64(len(data)))
		case 1:
			return s.Opaque(space, data)
		case 2:
			return s.Barrier(space, Barrier(len(data)))
		}
		return s.Write(space, offset, data)
	}
}

func TestAnyWritesRoundTrip(t *testing.T) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		t.Fatal(err)
	}
	rapid.Check(t, func(t *rapid.T) {
		tr := trip{
			mode:    rapid.OneOf(rapid.SampledFrom(Modes()), rapid.Just(Mode{Similar, Zstd, 1})).Draw(t, "mode"),
			history: rapid.SampledFrom([]int64{1, 3, 7, MaxHistoryBlocks}).Draw(t, "history"),
			base:    newMemoryBase(blocktest.NoiseRun(0, 8)),
		}
		tr.skipsHistory = rapid.IntRange(0, 3).Draw(t, "fast link") == 0
		tr.skipsBases = rapid.Bool().Draw(t, "skips bases")
		tr.takesXXH64 = rapid.Bool().Draw(t, "format 2")
		tr.damage = rapid.SliceOfN(rapid.IntRange(0, 8*BlockSize-1), 0, 3).Draw(t, "damage")
		if rapid.Bool().Draw(t, "lookups") {
			kind := Holder(rapid.IntRange(0, lookup.SourceKinds-1).Draw(t, "kind of dedup source"))
			sources := newMemorySources(kind, blocktest.NoiseRun(6, 10))
			for _, at := range tr.damage {
				sources.data[at]++
			}
			tr.sources = sources
		}
		writes := rapid.SliceOfN(rapid.Custom(drawWrite), 0, 30).Draw(t, "writes")
		tr.mustRoundTrip(t, func(s Sink) (err error) {
			for _, write := range writes {
				err = errors.Join(err, write(s))
			}
			return err
		})
	})
}

func TestEachKindOfDuplicateIsLeftOut(t *testing.T) {
	const count, size = 1500, 1500 * BlockSize
	known, fresh := blocktest.NoiseRun(0, count), blocktest.NoiseRun(count, count)
	tr := trip{mode: Mode{Codec: Zstd, Level: 1}, base: newMemoryBase(known)}
	stats := tr.mustRoundTrip(t, func(s Sink) error {
		return errors.Join(
			s.Write(0, 0, known), s.Write(0, size, fresh),
			s.Write(1, 0, fresh), s.Write(1, size, make([]byte, size)),
		)
	})
	want := [5]int64{4 * size, size, size, size, size}
	if [5]int64{stats.Input, stats.Zero, stats.Base, stats.History, stats.Literal} != want || stats.Sent > size*55/100 {
		t.Errorf("got %+v, want %+v with about half of the literals sent", stats, want)
	}
}

func TestRepairSendsOnlyTheDamagedBlock(t *testing.T) {
	known := blocktest.NoiseRun(0, 100)
	tr := trip{base: newMemoryBase(known), damage: []int{50 * BlockSize}}
	stats := tr.mustRoundTrip(t, func(s Sink) error { return s.Write(0, 0, known) })
	if stats.Repaired != BlockSize {
		t.Errorf("repaired %d bytes, want one block", stats.Repaired)
	}
}

func TestFastLinkLeavesOutTheHistory(t *testing.T) {
	tr := trip{mode: Mode{Codec: S2}, base: newMemoryBase(blocktest.NoiseRun(0, 8)), skipsHistory: true}
	stats := tr.mustRoundTrip(t, func(s Sink) error {
		return s.Write(0, 0, slices.Concat(blocktest.NoiseRun(0, 200), blocktest.NoiseRun(0, 200)))
	})
	if len(tr.historyFile.data) > 0 || stats.History > 0 || stats.Base != 16*BlockSize {
		t.Errorf("the decoder kept %d bytes, after %+v", len(tr.historyFile.data), stats)
	}
}

// Each segment's dictionary has blocks of the one before, and of a base that needs repairs.
func TestSegmentsThatDependOnEachOtherArriveInOrder(t *testing.T) {
	const blocks = testSegment / BlockSize
	base := newMemoryBase(blocktest.NoiseRun(0, blocks))
	tr := trip{mode: Mode{Similar, Zstd, 1}, base: base, damage: []int{1, 9 * BlockSize}}
	stats := tr.mustRoundTrip(t, func(s Sink) (err error) {
		content := blocktest.NoiseRun(0, blocks)
		for pass := range 20 {
			for at := pass; at < len(content); at += BlockSize {
				content[at]++
			}
			err = errors.Join(err, s.Write(0, int64(pass*testSegment), content))
		}
		return err
	})
	if stats.Sent > stats.Input/10 || stats.Repaired == 0 {
		t.Errorf("the dictionaries or the repairs were not used: %+v", stats)
	}
}

func TestHistoryIsEncrypted(t *testing.T) {
	secret := bytes.Repeat([]byte("guest secret...."), BlockSize/16)
	var tr trip
	tr.mustRoundTrip(t, func(s Sink) error { return s.Write(0, 0, secret) })
	if len(tr.historyFile.data) != BlockSize || bytes.Contains(tr.historyFile.data, []byte("secret")) {
		t.Errorf("the history's file has %d bytes, or plain text", len(tr.historyFile.data))
	}
}

func TestWriterBlocksBehindAStalledWire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stalled, far := net.Pipe()
		wire, tuning := Wire{stalled, stalled}, Tuning{SegmentSize: testSegment}
		encoder := NewEncoder(context.Background(), wire, Common{HistoryBlocks: 1}, nil, NewCores(2), tuning)
		go func() { _ = encoder.Run() }() // the writer sees its error
		result := make(chan error)
		go func() { result <- encoder.Write(0, 0, blocktest.NoiseRun(0, 4000)) }()
		synctest.Wait()
		if taken := encoder.Stats().Input; taken > 3*testSegment {
			t.Errorf("took %d bytes with nowhere to send them", taken)
		}
		far.Close()
		if <-result == nil {
			t.Error("the writer did not learn that the wire broke")
		}
	})
}

func TestGrowingQueueRaisesTheLevel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		light, heavy, unreached := Mode{Codec: S2}, Mode{Codec: Zstd, Level: 1}, Mode{Codec: Zstd, Level: 2}
		levels := []Rung{
			{light, 0},
			{heavy, testSegment * 3 / 4},
			{Mode{Similar, Zstd, 1}, testSegment},
			{unreached, 9 * testSegment},
		}
		stalled, far := net.Pipe()
		defer far.Close()
		tuning := Tuning{SegmentSize: testSegment, Queue: 9 * testSegment, Ladder: levels}
		encoder := NewEncoder(t.Context(), Wire{stalled, stalled}, Common{HistoryBlocks: 1}, nil, NewCores(1), tuning)
		for i := range 5 {
			if err := encoder.Write(0, 0, blocktest.NoiseRun(1000*i, testSegment/BlockSize)); err != nil {
				t.Fatal(err)
			}
			synctest.Wait()
		}
		if modes := encoder.Stats().Modes; modes[light].Segments != 2 || modes[heavy].Segments != 3 {
			t.Errorf("got %+v", modes)
		}
	})
}

func decodeBytes(stream []byte, sink Sink) error {
	wire := Wire{duplex{bytes.NewReader(stream), io.Discard}, duplex{strings.NewReader(""), io.Discard}}
	common := Common{Bases: []Base{newMemoryBase(blocktest.Noise(0))}, HistoryBlocks: 4}
	return Decode(wire, common, &memoryFile{}, sink)
}

func sampleSegment(t testing.TB, mode Mode, takesXXH64 bool) []byte {
	changed := blocktest.Noise(0)
	changed[9]++
	common := Common{Bases: []Base{newMemoryBase(blocktest.Noise(0))}, Origins: map[Space]int{0: 0}, HistoryBlocks: 4}
	common.TakesXXH64 = takesXXH64
	tuning := Tuning{Mode: mode, SegmentSize: testSegment}
	e := NewEncoder(context.Background(), Wire{}, common, &memoryFile{}, NewCores(1), tuning)
	content := slices.Concat(changed, blocktest.Noise(1), blocktest.Noise(1), blocktest.Noise(0))
	if err := errors.Join(e.Write(0, 0, content), e.Opaque(0, []byte("abc"))); err != nil {
		t.Fatal(err)
	}
	encoded, _, err := e.build(codec.NewCompressor(), e.open)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func TestDamagedSegmentNeverReachesTheSink(t *testing.T) {
	for _, takesXXH64 := range []bool{false, true} {
		expectDamageToBeFound(t, sampleSegment(t, Mode{}, takesXXH64))
	}
}

func TestBytesWithoutADigestAreCheckedInBothFormats(t *testing.T) {
	for version, takesXXH64 := range map[uint8]bool{1: false, 2: true} {
		stream := sampleSegment(t, Mode{}, takesXXH64)
		if stream[0] != version {
			t.Errorf("a segment has format %d, and not %d", stream[0], version)
		}
		stream[bytes.LastIndex(stream, []byte("abc"))]++
		if err := decodeBytes(stream, &transcript{}); err == nil || !strings.Contains(err.Error(), "its digest") {
			t.Errorf("a changed opaque byte in format %d gives %v", version, err)
		}
	}
}

func expectDamageToBeFound(t *testing.T, stream []byte) {
	var want transcript
	if err := decodeBytes(stream, &want); err != nil {
		t.Fatal(err)
	}
	for at := 1; at < len(stream); at += 1 + at/50 {
		changed := bytes.Clone(stream)
		changed[at] ^= 0x10
		var got transcript
		err := decodeBytes(changed, &got)
		if len(got.steps) > 0 && (err != nil || !got.steps[0].equals(want.steps[0])) {
			t.Errorf("with byte %d changed the sink saw wrong writes", at)
		}
		if decodeBytes(stream[:at], &transcript{}) == nil {
			t.Errorf("a segment cut at byte %d passed", at)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, mode := range Modes() {
		if mode.Level <= 1 {
			f.Add(sampleSegment(f, mode, mode.Level == 0))
		}
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		var got transcript
		if decodeBytes(stream, &got) == nil && len(got.steps) > len(stream) {
			t.Errorf("%d steps from %d bytes", len(got.steps), len(stream))
		}
	})
}

// A repair is packed by one of the cores that pack the segments behind it.
func TestRepairsShareCoresWithSegments(t *testing.T) {
	const segments, blocks = 60, testSegment / BlockSize
	tr := trip{mode: Mode{Codec: Zstd, Level: 2}, base: newMemoryBase(blocktest.NoiseRun(0, blocks)), damage: []int{0}}
	stats := tr.mustRoundTrip(t, func(s Sink) (err error) {
		for i := range segments {
			content := slices.Concat(blocktest.Noise(0), blocktest.NoiseRun((i+1)*blocks, blocks))
			err = errors.Join(err, s.Write(0, int64(i*len(content)), content))
		}
		return err
	})
	if stats.Repaired != segments*BlockSize {
		t.Errorf("repaired %d bytes, want a block for each of %d segments", stats.Repaired, segments)
	}
}

func TestOnlyDataIsReportedAsConfirmed(t *testing.T) {
	type run struct {
		offset, length int64
		isReadAhead    bool
	}
	var confirmed []run
	note := func(_ Space, offset, length int64, isReadAhead bool) {
		confirmed = append(confirmed, run{offset, length, isReadAhead})
	}
	archive := Archive{Common: Common{HistoryBlocks: 16, Confirmed: note}, Spill: &memoryFile{}}
	_, err := archive.Pack(t.Context(), io.Discard, NewCores(1), Tuning{SegmentSize: testSegment}, func(e *Encoder) error {
		// A mirror begins by zeroing all of its disk.
		return errors.Join(e.Zero(1, 0, 1<<30),
			e.Write(1, BlockSize, blocktest.NoiseRun(0, 2)), e.Hint(1, 1<<20, blocktest.Noise(2)),
			e.Write(1, 5*BlockSize, blocktest.Noise(3)))
	})
	want := []run{{BlockSize, 5 * BlockSize, false}, {1 << 20, BlockSize, true}}
	if err != nil || !slices.Equal(confirmed, want) {
		t.Errorf("%v is confirmed, want %v: %v", confirmed, want, err)
	}
}
