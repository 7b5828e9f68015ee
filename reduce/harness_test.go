package reduce

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// noise returns a block that follows from its seed, half of which compresses.
func noise(seed int) []byte {
	random := rand.New(rand.NewPCG(uint64(seed), 1))
	block := make([]byte, BlockSize)
	for i := range BlockSize / 2 {
		block[i] = byte(random.Uint32())
	}
	return block
}

func noiseRun(first, count int) []byte {
	var run []byte
	for i := range count {
		run = append(run, noise(first+i)...)
	}
	return run
}

// A transcript is all that a sink saw, in a form that ignores how runs were cut.
type transcript struct {
	steps []step
}

type step struct {
	kind   string
	space  Space
	offset int64
	data   string
}

func (t *transcript) add(next step) error {
	if next.kind != "barrier" && next.data == "" {
		return nil
	}
	if n := len(t.steps); n > 0 && next.kind != "barrier" {
		last := &t.steps[n-1]
		if last.kind == next.kind && last.space == next.space && (next.kind == "opaque" || last.offset+int64(len(last.data)) == next.offset) {
			last.data += next.data
			return nil
		}
	}
	t.steps = append(t.steps, next)
	return nil
}

func (t *transcript) Write(space Space, offset int64, data []byte) error {
	return t.add(step{"write", space, offset, string(data)})
}

func (t *transcript) Zero(space Space, offset, length int64) error {
	return t.Write(space, offset, make([]byte, length))
}

func (t *transcript) Opaque(space Space, data []byte) error {
	return t.add(step{"opaque", space, 0, string(data)})
}

func (t *transcript) Barrier(space Space, barrier Barrier) error {
	return t.add(step{"barrier", space, int64(barrier), ""})
}

type memorySpill struct {
	mu   sync.Mutex
	data []byte
}

func (m *memorySpill) ReadAt(p []byte, off int64) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return bytes.NewReader(m.data).ReadAt(p, off)
}

func (m *memorySpill) WriteAt(p []byte, off int64) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.data = append(m.data, make([]byte, max(0, int(off)+len(p)-len(m.data)))...)
	return copy(m.data[off:], p), nil
}

type memoryBase struct {
	data     []byte
	digests  []Digest
	features FeatureTable
}

func newMemoryBase(data []byte) *memoryBase {
	b := &memoryBase{data: slices.Clone(data), features: make(FeatureTable, FeatureTableSize(int64(len(data)/BlockSize)))}
	for block := range slices.Chunk(data, BlockSize) {
		sketch := SketchOf(block)
		b.features.Add(uint32(len(b.digests)), sketch[:]...)
		b.digests = append(b.digests, Sum(block))
	}
	return b
}

func (b *memoryBase) Find(digest Digest) (int64, bool) {
	i := slices.Index(b.digests, digest)
	return int64(i), i >= 0
}

func (b *memoryBase) Features() FeatureTable { return b.features }

func (b *memoryBase) Read(first int64, data []byte, digests []Digest) (damaged []int) {
	for i := range digests {
		number, block := first+int64(i), data[i*BlockSize:][:BlockSize]
		if number >= int64(len(b.digests)) {
			damaged = append(damaged, i)
			continue
		}
		copy(block, b.data[number*BlockSize:])
		digests[i] = Sum(block)
		if digests[i] != b.digests[number] {
			damaged = append(damaged, i)
		}
	}
	return damaged
}

const testSegment = 256 << 10

type trip struct {
	mode    Mode
	history int64
	base    *memoryBase
	// damage lists bytes that are wrong in the decoder's copy of the base.
	damage []int
	// library, if not nil, is the decoder's.
	library Library
	// skipsHistory, skipsBases and decoders are as in Tuning.
	skipsHistory, skipsBases bool
	decoders                 int
	// spill is the decoder's. The encoder's is in memory too, unless one is given.
	spill         memorySpill
	encodersSpill Spill
}

// run sends what write writes through an encoder and a decoder.
func (tr *trip) run(write func(Sink) error) (*transcript, Stats, error) {
	common := Common{HistoryBlocks: tr.history}
	if common.HistoryBlocks == 0 {
		common.HistoryBlocks = MaxHistoryBlocks
	}
	far := common
	if tr.base != nil {
		damaged := newMemoryBase(tr.base.data)
		for _, at := range tr.damage {
			damaged.data[at] ^= 1
		}
		common.Bases, common.Origins, far.Bases = []Base{tr.base}, map[Space]int{0: 0}, []Base{damaged}
	}
	segmentsOut, segmentsIn := net.Pipe()
	repairsOut, repairsIn := net.Pipe()
	tagsOut, tagsIn := net.Pipe()
	outlinesOut, outlinesIn := net.Pipe()
	if tr.library != nil {
		common.Questions = &Questions{tagsOut, outlinesOut}
		far.Questions, far.Library = &Questions{tagsIn, outlinesIn}, tr.library
	}
	hangUp := func() {
		for _, c := range []io.Closer{segmentsOut, repairsOut, tagsOut, outlinesOut} {
			c.Close()
		}
	}
	tuning := Tuning{Mode: tr.mode, SegmentSize: testSegment, SkipHistory: tr.skipsHistory, SkipBases: tr.skipsBases, Decoders: tr.decoders}
	encoder := NewEncoder(context.Background(), Wire{segmentsOut, repairsOut}, common, cmp.Or[Spill](tr.encodersSpill, &memorySpill{}), NewCores(2), tuning)
	var got transcript
	var decodeErr error
	var running sync.WaitGroup
	running.Go(func() { _ = encoder.Run() }) // ends with the hang-up
	running.Go(func() {
		decodeErr = Decode(Wire{segmentsIn, repairsIn}, far, &tr.spill, &got)
		hangUp()
	})
	err := errors.Join(write(encoder), encoder.Sync())
	hangUp()
	running.Wait()
	return &got, encoder.Stats(), errors.Join(decodeErr, err)
}

type failer interface {
	Helper()
	Fatalf(string, ...any)
}

// mustRoundTrip fails unless the decoder's sink sees just what write wrote.
func (tr *trip) mustRoundTrip(t failer, write func(Sink) error) Stats {
	t.Helper()
	var want transcript
	got, stats, err := tr.run(write)
	if err := errors.Join(err, write(&want)); err != nil {
		t.Fatalf("%v", err)
	}
	if !slices.Equal(got.steps, want.steps) {
		t.Fatalf("the decoder's %d steps differ from the %d written", len(got.steps), len(want.steps))
	}
	return stats
}
