package reduce

import (
	"bytes"
	"encoding/binary"
	"os"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// allocatedBy counts garbage too.
func allocatedBy(work func()) int64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return int64(after.TotalAlloc - before.TotalAlloc)
}

func residentIn(t *testing.T, mapped []byte) (size int64) {
	if mapped == nil {
		return 0
	}
	pages := make([]byte, len(mapped)/os.Getpagesize())
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(len(mapped)), uintptr(unsafe.Pointer(&pages[0])))
	if errno != 0 {
		t.Fatal(errno)
	}
	for _, page := range pages {
		size += int64(page&1) * int64(os.Getpagesize())
	}
	return size
}

func TestCodecsKeepToTheirEstimates(t *testing.T) {
	// Content that repeats is quick to pack, and takes tables as large as any other.
	small, large := noiseRun(0, 16), bytes.Repeat(noiseRun(0, 16), 24)
	for _, mode := range Modes() {
		isLevelTried := mode.Codec == Zstd || mode.Level <= 1 || mode.Level == codecs[mode.Codec].levels
		if !isLevelTried || !mode.takesPatches() {
			continue
		}
		for _, plain := range [][]byte{small, large} {
			var dictionary []byte
			if mode.Delta == Similar {
				dictionary = slices.Concat(plain, plain)
			}
			checkEstimates(t, mode, dictionary, plain)
		}
	}
}

func checkEstimates(t *testing.T, mode Mode, dictionary, plain []byte) {
	var f *frame
	var err error
	c := newCore()
	defer c.free()
	took := allocatedBy(func() { f, err = c.pack(mode, dictionary, plain) })
	if err != nil {
		t.Fatal(err)
	}
	took += residentIn(t, c.tablesFor(tableKind{codec: LZMA}).mapped)
	const harness = 64 << 10
	wanted := demandOf(mode, int64(len(dictionary)), int64(len(plain)))
	if most := wanted.tables + wanted.buffers - int64(len(dictionary)+len(plain)) + harness; took > most {
		t.Errorf("%s packs %d KiB in %d KiB, and reserves %d", mode, len(plain)>>10, took>>10, most>>10)
	}
	buffer := make([]byte, 2*len(plain))
	took = allocatedBy(func() { _, err = f.unpack(dictionary, &buffer) })
	if most := unpackingTables(f, int64(len(dictionary))) + harness; err != nil || took > most {
		t.Errorf("%s unpacks %d KiB in %d KiB, and reserves %d: %v", mode, len(plain)>>10, took>>10, most>>10, err)
	}
}

// A crowd finds the most that do a thing at once.
type crowd struct {
	mu        sync.Mutex
	now, most int
}

// stay is long enough for all others to come that can.
func (c *crowd) stay() {
	c.mu.Lock()
	c.now++
	c.most = max(c.most, c.now)
	c.mu.Unlock()
	time.Sleep(100 * time.Millisecond)
	c.mu.Lock()
	c.now--
	c.mu.Unlock()
}

// crowdAtBothEnds sends many segments between hosts of 64 cores, in a TPAQ that only waits.
func crowdAtBothEnds(t *testing.T, source, destination Budget) (packing, unpacking int) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(64))
	defer func(usual codec) { codecs[TPAQ] = usual }(codecs[TPAQ])
	var packers, unpackers crowd
	codecs[TPAQ].pack = func(c *core, level int, _, plain []byte) ([]byte, error) {
		packers.stay()
		packed, err := packS2(c, 0, nil, plain)
		return append(binary.AppendUvarint(nil, uint64(level)), packed...), err
	}
	codecs[TPAQ].unpack = func(_, packed, room []byte) ([]byte, error) {
		unpackers.stay()
		return unpackS2(nil, packed[1:], room)
	}
	trial := Trial{
		Common: Common{HistoryBlocks: MaxHistoryBlocks, Unpackers: NewUnpackers(destination)},
		Cores:  NewCoresWithin(64, source), Spills: [2]Spill{&memorySpill{}, &memorySpill{}},
	}
	tuning := Tuning{Mode: Mode{Codec: TPAQ, Level: 2}, SegmentSize: BlockSize}
	if _, err := trial.Run(t.Context(), tuning, func(s Sink) error { return s.Write(0, 0, noiseRun(0, 24)) }); err != nil {
		t.Fatal(err)
	}
	return packers.most, unpackers.most
}

func TestEachEndKeepsToItsOwnBudget(t *testing.T) {
	const fit, ample = 3, 16 * LeastBudget
	if packing, unpacking := crowdAtBothEnds(t, ample, LeastBudget); packing <= fit || unpacking > fit {
		t.Errorf("%d pack at once in an ample budget, and %d unpack in the least", packing, unpacking)
	}
	if packing, _ := crowdAtBothEnds(t, LeastBudget, ample); packing > fit {
		t.Errorf("%d pack at once in the least budget", packing)
	}
}

func TestIdleCoresGiveUpTheirTablesForOthers(t *testing.T) {
	cores := NewCoresWithin(64, LeastBudget)
	var all sync.WaitGroup
	for _, mode := range slices.Repeat(Modes(), 4) {
		all.Go(func() {
			choose := func() demand { return demandOf(mode, maxDictionary, maxContent) }
			err := cores.use(t.Context(), choose, func(*core) error {
				runtime.Gosched()
				cores.pool.mu.Lock()
				defer cores.pool.mu.Unlock()
				if cores.pool.reserved > LeastBudget.codecs() {
					t.Errorf("%d MiB are reserved", cores.pool.reserved>>20)
				}
				return nil
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	cores.join()()
	if cores.pool.reserved != 0 {
		t.Errorf("%d bytes stay reserved", cores.pool.reserved)
	}
}

func TestLargestSegmentsGetFewerBuffers(t *testing.T) {
	d := &decoder{ctx: t.Context(), spare: make(chan *buffers, maxDecoding)}
	for range maxDecoding {
		d.spare <- &buffers{}
	}
	dictionary := encodeTable([]record{{op: opHistory, length: maxContent}, {op: opHistory, offset: maxContent, length: maxContent}})
	largest := &frame{header: header{PlainSize: maxDictionary}, dictionaryRefs: dictionary}
	for range 2 * maxDecoding {
		b := <-d.spare
		d.makeRoom(b, largest)
		d.spare <- b
	}
	const each = 2*maxDictionary + maxContent
	if sets := len(d.spare); sets != maxBuffered/each {
		t.Errorf("%d sets of %d MiB are left", sets, each>>20)
	}
}

func TestHistoryStopsGrowingAtItsBudget(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := heap()
	e := NewEncoder(t.Context(), Wire{}, Common{HistoryBlocks: LargestHistory}, nil, NewCoresWithin(1, LeastBudget), Tuning{})
	for block := range e.HistoryBlocks() * 5 / 4 {
		var digest Digest
		binary.LittleEndian.PutUint64(digest[:], uint64(block))
		e.history.findOrAdd(digest)
		if block%4 == 0 {
			e.similar.places.swap(0, block*placesPerGroup*BlockSize, block)
		}
	}
	if took, most := heap()-before, LeastBudget.shared()-LeastBudget.codecs(); took > most {
		t.Errorf("it takes %d MiB, and may take %d", took>>20, most>>20)
	}
	if _, found := e.similar.places.swap(0, 0, 0); found {
		t.Error("the oldest place is still there")
	}
}
