package reduce

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A transcript is all that a sink saw, in a form that ignores how runs were cut.
type transcript struct {
	steps []step
}

type step struct {
	kind   string
	space  Space
	offset int64
	data   []byte
}

func (s step) equals(other step) bool {
	return s.kind == other.kind && s.space == other.space && s.offset == other.offset && bytes.Equal(s.data, other.data)
}

func (t *transcript) add(next step) error {
	if next.kind != "barrier" && len(next.data) == 0 {
		return nil
	}
	if n := len(t.steps); n > 0 && next.kind != "barrier" {
		last := &t.steps[n-1]
		follows := next.kind == "opaque" || last.offset+int64(len(last.data)) == next.offset
		if last.kind == next.kind && last.space == next.space && follows {
			last.data = append(last.data, next.data...)
			return nil
		}
	}
	t.steps = append(t.steps, next)
	return nil
}

func (t *transcript) Write(space Space, offset int64, data []byte) error {
	return t.add(step{"write", space, offset, slices.Clone(data)})
}

func (t *transcript) Zero(space Space, offset, length int64) error {
	return t.Write(space, offset, make([]byte, length))
}

func (t *transcript) Opaque(space Space, data []byte) error {
	return t.add(step{"opaque", space, 0, slices.Clone(data)})
}

func (t *transcript) Barrier(space Space, barrier Barrier) error {
	return t.add(step{"barrier", space, int64(barrier), nil})
}

type memoryFile struct {
	mu   sync.Mutex
	data []byte
}

func (m *memoryFile) ReadAt(p []byte, off int64) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return bytes.NewReader(m.data).ReadAt(p, off)
}

func (m *memoryFile) WriteAt(p []byte, off int64) (int, error) {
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
	b := &memoryBase{data: slices.Clone(data)}
	b.features = make(FeatureTable, FeatureTableSize(int64(len(data)/BlockSize)))
	for block := range slices.Chunk(data, BlockSize) {
		features := SketchOf(block)
		b.features.Add(uint32(len(b.digests)), features[:]...)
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
	// sources, if not nil, is the decoder's.
	sources Library
	// skipsHistory, skipsBases and decoders are as in Tuning.
	skipsHistory, skipsBases bool
	decoders                 int
	takesXXH64               bool
	// historyFile is the decoder's. The encoder's is in memory too, unless one is given.
	historyFile     memoryFile
	encodersHistory Spill
}

// run sends what write writes through an encoder and a decoder.
func (tr *trip) run(write func(Sink) error) (*transcript, Stats, error) {
	common := Common{HistoryBlocks: tr.history, TakesXXH64: tr.takesXXH64}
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
	shortHashesOut, shortHashesIn := net.Pipe()
	minHashesOut, minHashesIn := net.Pipe()
	if tr.sources != nil {
		common.Questions = &Questions{shortHashesOut, minHashesOut}
		far.Questions, far.Library = &Questions{shortHashesIn, minHashesIn}, tr.sources
	}
	hangUp := func() {
		for _, c := range []io.Closer{segmentsOut, repairsOut, shortHashesOut, minHashesOut} {
			c.Close()
		}
	}
	tuning := Tuning{
		Mode: tr.mode, SegmentSize: testSegment, Decoders: tr.decoders,
		SkipHistory: tr.skipsHistory, SkipBases: tr.skipsBases,
	}
	file := cmp.Or[Spill](tr.encodersHistory, &memoryFile{})
	encoder := NewEncoder(context.Background(), Wire{segmentsOut, repairsOut}, common, file, NewCores(2), tuning)
	var got transcript
	var decodeErr error
	var running sync.WaitGroup
	running.Go(func() { _ = encoder.Run() }) // ends with the hang-up
	running.Go(func() {
		decodeErr = Decode(Wire{segmentsIn, repairsIn}, far, &tr.historyFile, &got)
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
	if !slices.EqualFunc(got.steps, want.steps, step.equals) {
		t.Fatalf("the decoder's %d steps differ from the %d written", len(got.steps), len(want.steps))
	}
	return stats
}
