package reduce

import (
	"encoding/binary"
	"runtime"
	"sync"
	"testing"
	"time"

	"handoff/reduce/internal/blocktest"
	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/format"
)

// A crowd finds the most goroutines that are in stay at once.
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
	defer func(usual codec.Implementation) { codec.All[TPAQ] = usual }(codec.All[TPAQ])
	var packers, unpackers crowd
	codec.All[TPAQ].Pack = func(c *codec.Compressor, level int, _, plain []byte) ([]byte, error) {
		packers.stay()
		packed, err := codec.All[S2].Pack(c, 0, nil, plain)
		return append(binary.AppendUvarint(nil, uint64(level)), packed...), err
	}
	codec.All[TPAQ].Unpack = func(_, packed, room []byte) ([]byte, error) {
		unpackers.stay()
		return codec.All[S2].Unpack(nil, packed[1:], room)
	}
	trial := Trial{
		Common: Common{HistoryBlocks: MaxHistoryBlocks, Unpackers: NewUnpackers(destination)},
		Cores:  NewCoresWithin(64, source), Spills: [2]Spill{&memoryFile{}, &memoryFile{}},
	}
	tuning := Tuning{Mode: Mode{Codec: TPAQ, Level: 2}, SegmentSize: BlockSize}
	if _, err := trial.Run(t.Context(), tuning, writeAll(blocktest.NoiseRun(0, 24))); err != nil {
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

func TestLargestSegmentsGetFewerBuffers(t *testing.T) {
	d := &decoder{monitor: monitor{ctx: t.Context()}, spare: make(chan *buffers, codec.MaxDecoding)}
	for range codec.MaxDecoding {
		d.spare <- &buffers{}
	}
	dictionary := format.EncodeTable([]format.Extent{
		{Op: format.OpHistory, Length: format.MaxContent},
		{Op: format.OpHistory, Offset: format.MaxContent, Length: format.MaxContent},
	})
	largest := &frame{header: header{PlainSize: format.MaxDictionary}, dictionaryRefs: dictionary}
	for range 2 * codec.MaxDecoding {
		b := <-d.spare
		d.makeRoom(b, largest)
		d.spare <- b
	}
	const each = 2*format.MaxDictionary + format.MaxContent
	if sets := len(d.spare); sets != maxBuffered/each {
		t.Errorf("%d sets of %d MiB are left", sets, each>>20)
	}
}

func TestHistoryStopsGrowingAtItsBudget(t *testing.T) {
	before := blocktest.LiveHeap()
	cores := NewCoresWithin(1, LeastBudget)
	e := NewEncoder(t.Context(), Wire{}, Common{HistoryBlocks: LargestHistory}, nil, cores, Tuning{})
	for block := range e.HistoryBlocks() * 5 / 4 {
		var digest Digest
		binary.LittleEndian.PutUint64(digest[:], uint64(block))
		e.history.FindOrAdd(digest)
	}
	most := LeastBudget.shared() - LeastBudget.codecs() - LeastBudget.offsets()
	if took := blocktest.LiveHeap() - before; took > most {
		t.Errorf("it takes %d MiB, and may take %d", took>>20, most>>20)
	}
	runtime.KeepAlive(e)
}
