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
)

func drawWrite(t *rapid.T) func(Sink) error {
	space := Space(rapid.IntRange(0, 2).Draw(t, "space"))
	offset := rapid.Int64Range(0, 12).Draw(t, "offset") * rapid.SampledFrom([]int64{1, BlockSize, 1 << 44}).Draw(t, "unit")
	var data []byte
	for _, seed := range rapid.SliceOfN(rapid.IntRange(-3, 24), 1, 12).Draw(t, "blocks") {
		switch {
		case seed < 0:
			data = append(data, zeroBlock[:]...)
		case seed > 20:
			data = append(data, calls(int64(seed), 2*BlockSize)...)
		default:
			data = append(data, noiseRun(seed, 1+seed%3)...)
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
			base:    newMemoryBase(noiseRun(0, 8)),
		}
		tr.skipsHistory, tr.skipsBases = rapid.IntRange(0, 3).Draw(t, "fast link") == 0, rapid.Bool().Draw(t, "no lookups")
		tr.damage = rapid.SliceOfN(rapid.IntRange(0, 8*BlockSize-1), 0, 3).Draw(t, "damage")
		if rapid.Bool().Draw(t, "asks") {
			library := newMemoryLibrary(Holder(rapid.IntRange(0, int(holders)-1).Draw(t, "holder")), noiseRun(6, 10))
			for _, at := range tr.damage {
				library.data[at]++
			}
			tr.library = library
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
	known, fresh := noiseRun(0, count), noiseRun(count, count)
	tr := trip{mode: Mode{Codec: Zstd, Level: 1}, base: newMemoryBase(known)}
	stats := tr.mustRoundTrip(t, func(s Sink) error {
		return errors.Join(s.Write(0, 0, known), s.Write(0, size, fresh), s.Write(1, 0, fresh), s.Write(1, size, make([]byte, size)))
	})
	want := [5]int64{4 * size, size, size, size, size}
	if [5]int64{stats.Input, stats.Zero, stats.Base, stats.History, stats.Literal} != want || stats.Sent > size*55/100 {
		t.Errorf("got %+v, want %+v with about half of the literals sent", stats, want)
	}
}

func TestRepairSendsOnlyTheDamagedBlock(t *testing.T) {
	known := noiseRun(0, 100)
	tr := trip{base: newMemoryBase(known), damage: []int{50 * BlockSize}}
	stats := tr.mustRoundTrip(t, func(s Sink) error { return s.Write(0, 0, known) })
	if stats.Repaired != BlockSize {
		t.Errorf("repaired %d bytes, want one block", stats.Repaired)
	}
}

func TestFastLinkLeavesOutTheHistory(t *testing.T) {
	tr := trip{mode: Mode{Codec: S2}, base: newMemoryBase(noiseRun(0, 8)), skipsHistory: true}
	stats := tr.mustRoundTrip(t, func(s Sink) error { return s.Write(0, 0, slices.Concat(noiseRun(0, 200), noiseRun(0, 200))) })
	if len(tr.spill.data) > 0 || stats.History > 0 || stats.Base != 16*BlockSize {
		t.Errorf("the decoder kept %d bytes, after %+v", len(tr.spill.data), stats)
	}
}

// Each segment's dictionary has blocks of the one before, and of a base that needs repairs.
func TestSegmentsThatDependOnEachOtherArriveInOrder(t *testing.T) {
	const blocks = testSegment / BlockSize
	tr := trip{mode: Mode{Similar, Zstd, 1}, base: newMemoryBase(noiseRun(0, blocks)), damage: []int{1, 9 * BlockSize}}
	stats := tr.mustRoundTrip(t, func(s Sink) (err error) {
		content := noiseRun(0, blocks)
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
	if len(tr.spill.data) != BlockSize || bytes.Contains(tr.spill.data, []byte("secret")) {
		t.Errorf("the spill has %d bytes, or plain text", len(tr.spill.data))
	}
}

func TestWriterBlocksBehindAStalledWire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stalled, far := net.Pipe()
		encoder := NewEncoder(context.Background(), Wire{stalled, stalled}, Common{HistoryBlocks: 1}, nil, NewCores(2), Tuning{SegmentSize: testSegment})
		go func() { _ = encoder.Run() }() // the writer sees its error
		result := make(chan error)
		go func() { result <- encoder.Write(0, 0, noiseRun(0, 4000)) }()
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

func TestGrowingQueueClimbsTheLadder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		light, heavy, unreached := Mode{Codec: S2}, Mode{Codec: Zstd, Level: 1}, Mode{Codec: Zstd, Level: 2}
		ladder := []Rung{{light, 0}, {heavy, testSegment * 3 / 4}, {Mode{Similar, Zstd, 1}, testSegment}, {unreached, 9 * testSegment}}
		stalled, far := net.Pipe()
		defer far.Close()
		encoder := NewEncoder(t.Context(), Wire{stalled, stalled}, Common{HistoryBlocks: 1}, nil, NewCores(1), Tuning{SegmentSize: testSegment, Queue: 9 * testSegment, Ladder: ladder})
		for i := range 5 {
			if err := encoder.Write(0, 0, noiseRun(1000*i, testSegment/BlockSize)); err != nil {
				t.Fatal(err)
			}
			synctest.Wait()
		}
		if modes := encoder.Stats().Modes; modes[light].Segments != 2 || modes[heavy].Segments != 3 {
			t.Errorf("got %+v", modes)
		}
	})
}

type replay struct {
	io.Reader
	io.Writer
}

func decodeBytes(stream []byte, sink Sink) error {
	wire := Wire{replay{bytes.NewReader(stream), io.Discard}, replay{strings.NewReader(""), io.Discard}}
	return Decode(wire, Common{Bases: []Base{newMemoryBase(noise(0))}, HistoryBlocks: 4}, &memorySpill{}, sink)
}

func sampleSegment(t testing.TB, mode Mode) []byte {
	changed := noise(0)
	changed[9]++
	common := Common{Bases: []Base{newMemoryBase(noise(0))}, Origins: map[Space]int{0: 0}, HistoryBlocks: 4}
	e := NewEncoder(context.Background(), Wire{}, common, &memorySpill{}, NewCores(1), Tuning{Mode: mode, SegmentSize: testSegment})
	if err := errors.Join(e.Write(0, 0, slices.Concat(changed, noise(1), noise(1), noise(0))), e.Opaque(0, []byte("abc"))); err != nil {
		t.Fatal(err)
	}
	encoded, _, err := e.build(newCore(), e.open)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func TestDamagedSegmentNeverReachesTheSink(t *testing.T) {
	stream := sampleSegment(t, Mode{})
	var want transcript
	if err := decodeBytes(stream, &want); err != nil {
		t.Fatal(err)
	}
	for at := 1; at < len(stream); at += 1 + at/50 {
		changed := bytes.Clone(stream)
		changed[at] ^= 0x10
		var got transcript
		if err := decodeBytes(changed, &got); len(got.steps) > 0 && (err != nil || got.steps[0] != want.steps[0]) {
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
			f.Add(sampleSegment(f, mode))
		}
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		var got transcript
		if decodeBytes(stream, &got) == nil && len(got.steps) > len(stream) {
			t.Errorf("%d steps from %d bytes", len(got.steps), len(stream))
		}
	})
}

func FuzzTable(f *testing.F) {
	f.Add(encodeTable([]record{{op: opBase, base: 3, offset: 9, length: BlockSize, from: 5}, {op: opBarrier, offset: 2}}))
	f.Fuzz(func(t *testing.T, table []byte) {
		records, size, err := parseTable(table, maxContent)
		if err != nil {
			return
		}
		again, _, err := parseTable(encodeTable(records), maxContent)
		if err != nil || len(again) != len(records) || size > maxContent {
			t.Errorf("%d records of %d bytes came back as %d: %v", len(records), size, len(again), err)
		}
	})
}

// A repair is packed by one of the cores that pack the segments behind it.
func TestRepairsShareCoresWithSegments(t *testing.T) {
	const segments, blocks = 60, testSegment / BlockSize
	tr := trip{mode: Mode{Codec: Zstd, Level: 2}, base: newMemoryBase(noiseRun(0, blocks)), damage: []int{0}}
	stats := tr.mustRoundTrip(t, func(s Sink) (err error) {
		for i := range segments {
			content := slices.Concat(noise(0), noiseRun((i+1)*blocks, blocks))
			err = errors.Join(err, s.Write(0, int64(i*len(content)), content))
		}
		return err
	})
	if stats.Repaired != segments*BlockSize {
		t.Errorf("repaired %d bytes, want a block for each of %d segments", stats.Repaired, segments)
	}
}
