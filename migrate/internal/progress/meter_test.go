package progress

import (
	"context"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"handoff/reduce"
	"handoff/storage"
)

const (
	mib  = 1 << 20
	tick = 100 * time.Millisecond
	// slowRate is in bytes a second. The disks below take a minute or two at it.
	slowRate = 100_000
)

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // It never fails.
	return data
}

// twoLetters compresses to an eighth.
func twoLetters(seed byte, size int) []byte {
	data := noise(seed, size)
	for i := range data {
		data[i] = 'a' + data[i]&1
	}
	return data
}

func passOf(t *testing.T, content []byte) FirstPass {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	disk := Disk{Space: 1, Layer: storage.Layer{Path: path, Format: storage.Raw}, Extents: (*storage.Image).Data}
	return FirstPass{DiskBytes: int64(len(content)), Disks: []Disk{disk}}
}

type baseOf struct {
	reduce.Base
	digests  map[reduce.Digest]bool
	features reduce.FeatureTable
}

func newBase(content []byte) baseOf {
	base := baseOf{digests: map[reduce.Digest]bool{}}
	base.features = make(reduce.FeatureTable, reduce.FeatureTableSize(int64(len(content)/reduce.BlockSize)))
	for block := range slices.Chunk(content, reduce.BlockSize) {
		features := reduce.SketchOf(block)
		base.features.Add(0, features[:]...)
		base.digests[reduce.Sum(block)] = true
	}
	return base
}

func (b baseOf) Find(digest reduce.Digest) (int64, bool) { return 0, b.digests[digest] }

func (b baseOf) Features() reduce.FeatureTable { return b.features }

func edited(content []byte) []byte {
	content = slices.Clone(content)
	for i := 0; i < len(content); i += reduce.BlockSize {
		content[i]++
	}
	return content
}

func TestASampleCostsWhatTheReducerWouldSend(t *testing.T) {
	file, other := noise(1, 4*mib), noise(2, 4*mib)
	cases := map[string]struct {
		content  []byte
		mostRead int64
		want     float64
	}{
		"noise":                       {file, mostRead, 4 * mib},
		"zeroes after it":             {slices.Concat(file, make([]byte, 8*mib)), mostRead, 4 * mib},
		"a copy at another alignment": {slices.Concat(file, []byte("odd"), file), mostRead, 4 * mib},
		"half of it in a base":        {slices.Concat(other, file), mostRead, 4 * mib},
		"half of it like a base":      {slices.Concat(edited(other), file), mostRead, 4 * mib},
		"half of it read":             {noise(3, 32*mib), 17 * mib, 32 * mib},
	}
	for name, c := range cases {
		sample, err := takeSample(t.Context(), passOf(t, c.content), []reduce.Base{newBase(other)}, c.mostRead, nil)
		if cost := costOf(sample); err != nil || math.Abs(cost/c.want-1) > 0.1 {
			t.Errorf("%s: it costs %.0f, want %.0f: %v", name, cost, c.want, err)
		}
	}
}

func TestAScanEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	visits := 0
	s := scanner{oneIn: 1, visit: func(position, []byte) {
		visits++
		cancel()
	}}
	if err := s.scanDisk(ctx, passOf(t, noise(1, 8*mib)).Disks[0]); err == nil || visits != 1 {
		t.Errorf("it went on for %d pieces, and returned %v", visits, err)
	}
}

// A transfer sends one disk over a link that is always full.
type transfer struct {
	meter *Meter
	now   Measurement
	// costs has what each block takes on the link.
	costs []int64
	sent  int
	owed  int64
}

// startTransfer returns once the meter has taken its sample, or has failed to.
func startTransfer(t *testing.T, pass FirstPass, costs []int64) *transfer {
	t.Helper()
	tr := &transfer{meter: NewMeter(), costs: costs}
	tr.meter.expected = pass.DiskBytes
	for !tr.meter.sampleWanted.IsSet() {
		if reading := tr.step(slowRate); reading.HasTime || tr.now.Elapsed > time.Second {
			t.Fatalf("before any sample, at %s, the reading is %+v", tr.now.Elapsed, reading)
		}
	}
	tr.meter.Run(t.Context(), pass, nil)
	return tr
}

func (tr *transfer) step(rate int64) Reading {
	crossed := rate * int64(tick) / int64(time.Second)
	tr.now.Elapsed += tick
	tr.now.LinkBusy += tick
	tr.now.Delivered += crossed
	tr.now.LinkDown = rate == 0
	for tr.owed += crossed; tr.sent < len(tr.costs) && tr.owed >= tr.costs[tr.sent]; tr.sent++ {
		tr.owed -= tr.costs[tr.sent]
		tr.meter.Confirm(1, int64(tr.sent)*reduce.BlockSize, reduce.BlockSize, false)
		tr.now.Data += reduce.BlockSize
		tr.now.Confirmed += tr.costs[tr.sent]
	}
	return tr.meter.Read(tr.now)
}

func (tr *transfer) runFor(span time.Duration, rate int64) (reading Reading) {
	for range span / tick {
		reading = tr.step(rate)
	}
	return reading
}

func (tr *transfer) checkTime(t *testing.T, reading Reading, rate int64) {
	t.Helper()
	var bytes int64
	for _, cost := range tr.costs[tr.sent:] {
		bytes += cost
	}
	truth := float64(bytes) / float64(rate)
	if !reading.HasTime || math.Abs(reading.Left.Seconds()-truth) > max(truth/4, 5) {
		t.Fatalf("at %s the reading is %+v, with %.0f s left", tr.now.Elapsed, reading, truth)
	}
}

func costing(bytes int64, size int) []int64 {
	return slices.Repeat([]int64{bytes}, size/reduce.BlockSize)
}

func TestTheTimeLeftAllowsForDataThatIsDearerThanWhatHasGone(t *testing.T) {
	file := noise(2, 8*mib)
	pass := passOf(t, slices.Concat(twoLetters(1, 16*mib), file, file))
	tr := startTransfer(t, pass, slices.Concat(costing(700, 16*mib), costing(4096, 8*mib), costing(0, 8*mib)))
	before := tr.runFor(22*time.Second, slowRate)
	for tr.sent < len(tr.costs) {
		reading := tr.step(slowRate)
		tr.checkTime(t, reading, slowRate)
		if reading.Share < before.Share || reading.Share >= 1 {
			t.Fatalf("progress went from %f to %f", before.Share, reading.Share)
		}
		before = reading
	}
	if before.Share != almostDone {
		t.Errorf("it ends at %f", before.Share)
	}
}

func TestTheTimeLeftFollowsTheLink(t *testing.T) {
	tr := startTransfer(t, passOf(t, noise(1, 16*mib)), costing(4096, 16*mib))
	before := tr.runFor(35*time.Second, slowRate)
	tr.checkTime(t, before, slowRate)
	if down := tr.runFor(time.Minute, 0); down.HasTime || down.Share != before.Share {
		t.Errorf("while the link is down the reading is %+v, and before it was %+v", down, before)
	}
	tr.checkTime(t, tr.runFor(time.Second, slowRate), slowRate)
	tr.checkTime(t, tr.runFor(20*time.Second, slowRate/3), slowRate/3)
}

func TestASampleCorrectsWhatWasCounted(t *testing.T) {
	pass := passOf(t, slices.Concat(slices.Repeat(noise(2, mib), 8), noise(1, 16*mib)))
	m := NewMeter()
	m.expected = pass.DiskBytes
	m.Confirm(1, 0, 8*mib, false)
	counted := m.Read(Measurement{Elapsed: 2 * time.Second, Data: 8 * mib})
	full := Measurement{Elapsed: 3 * time.Second, Data: 8 * mib, Delivered: slowRate, LinkBusy: time.Second}
	m.Read(full)
	m.Run(t.Context(), pass, nil)
	if sampled := m.Read(full); counted.Share < 0.3 || sampled.Share > 0.1 {
		t.Errorf("with a seventeenth of the cost sent, progress was %f and is %f", counted.Share, sampled.Share)
	}
}

func TestWhatIsReadAheadCounts(t *testing.T) {
	tr := startTransfer(t, passOf(t, noise(1, 16*mib)), costing(4096, 16*mib))
	tr.meter.Confirm(1, 12*mib, 4*mib, true)
	tr.meter.Confirm(1, 8*mib, 4*mib, true)
	if share := tr.step(slowRate).Share; math.Abs(share-0.5) > 0.05 {
		t.Errorf("with half of it read ahead, progress is %f", share)
	}
}

func TestADiskThatCannotBeSampledIsCountedInBytes(t *testing.T) {
	pass := passOf(t, noise(1, 16*mib))
	pass.Disks[0].Layer.Path += ".gone"
	tr := startTransfer(t, pass, costing(4096, 16*mib))
	if early := tr.runFor(2*time.Second, slowRate); early.HasTime || early.Share == 0 {
		t.Errorf("with no basis for a time, the reading is %+v", early)
	}
	tr.checkTime(t, tr.runFor(30*time.Second, slowRate), slowRate)
}

func TestAShortTransferIsNotSampled(t *testing.T) {
	tr := &transfer{meter: NewMeter(), costs: costing(1024, 1024*mib)}
	tr.meter.expected = 1024 * mib
	const gigabit = 125_000_000
	reading := tr.runFor(1500*time.Millisecond, gigabit)
	tr.checkTime(t, reading, gigabit)
	if tr.meter.sampleWanted.IsSet() {
		t.Error("a transfer of 2 s is sampled")
	}
}

func TestMemoryIsNotJudgedByTheDisks(t *testing.T) {
	var f forecast
	timeAt := func(seconds int64, disks, memory cost) float64 {
		elapsed := time.Duration(seconds) * time.Second
		now := Measurement{Elapsed: elapsed, LinkBusy: elapsed, Delivered: seconds * slowRate, Confirmed: seconds * slowRate}
		f.measureRate(now)
		left, _ := f.timeFor(now, disks, memory)
		return left.Seconds()
	}
	// The disks take a tenth of their cost, and memory twice its own.
	timeAt(1, cost{0, 1000 * slowRate}, cost{0, 100 * slowRate})
	if left := timeAt(101, cost{1000*slowRate - 1, 1}, cost{0, 100 * slowRate}); left < 90 {
		t.Errorf("after the disks, memory is to take %.0f s", left)
	}
	if left := timeAt(201, cost{1000 * slowRate, 0}, cost{50 * slowRate, 50 * slowRate}); math.Abs(left-100) > 10 {
		t.Errorf("after 100 s for half of memory, the rest is to take %.0f s", left)
	}
}
