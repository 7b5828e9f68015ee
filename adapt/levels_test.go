package adapt

import (
	"maps"
	"math"
	"slices"
	"testing"
	"time"

	"handoff/reduce"
)

func TestFrontierLeavesOutWhatAMixBeats(t *testing.T) {
	level := func(level uint8) reduce.Mode {
		return reduce.Mode{Delta: reduce.Similar, Codec: reduce.LZMA, Level: level}
	}
	profile := Profile{
		{Codec: reduce.S2}: {P: 1, R: 0.1}, // of another delta
		level(1):           {P: 10, R: 0.5},
		level(2):           {P: 20, R: 0.45}, // half of 1 and half of 3 leaves less
		level(3):           {P: 30, R: 0.3},
		level(4):           {P: 40, R: 0.31},
		level(5):           {P: 90, R: 0.25},
		level(6):           {P: 500, R: 0.2499},
	}
	got := frontier(profile, slices.Collect(maps.Keys(profile)), reduce.Similar)
	if want := []reduce.Mode{level(1), level(3), level(5)}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestPinnedAndPaperModesHaveNoLevels(t *testing.T) {
	profile := newTrace(t, nil).profile
	pinned := reduce.Mode{Delta: reduce.Similar, Codec: reduce.Zstd, Level: 2}
	for policy, has := range map[Policy]bool{{Distant: true}: true, {Paper: true}: false, {Pinned: &pinned}: false} {
		if levels := NewController(profile, policy, 2).Tuning(Bulk, 0).Ladder; (len(levels) > 0) != has {
			t.Errorf("%+v: %v", policy, levels)
		}
	}
}

// Some content, such as a database's rows, takes LZMA a fraction of the usual time.
func TestQueueCorrectsAWrongProfile(t *testing.T) {
	tr := newTrace(t, func(time.Duration) conditions { return conditions{40, 1, 0} })
	tr.quirk = func(mode reduce.Mode, cost Cost) Cost {
		if mode.Codec == reduce.LZMA {
			cost.P, cost.D, cost.R = cost.P/5, cost.D/5, cost.R*0.7
		}
		return cost
	}
	if got, best := tr.run(Policy{Distant: true}, 2e9), tr.bestFixed(2e9, anyMode); got.took > best*105/100 {
		t.Errorf("%s in %s, and the best fixed mode takes %s", got.took, got.last, best)
	}
}

func TestSlowStartIsNoCauseToWorkHarder(t *testing.T) {
	c := NewController(newTrace(t, nil).profile, Policy{Distant: true}, 2)
	first, now := c.Tuning(Bulk, 0).Mode, Sample{Backlogged: true}
	observe := func(busy time.Duration) reduce.Mode {
		for range 2 * window {
			now.Elapsed, now.LinkBusy, now.Delivered = now.Elapsed+SampleEvery, now.LinkBusy+busy, now.Delivered+50e3
			now.Capacity *= 1.1
			c.Observe(now)
		}
		return c.Tuning(Bulk, 0).Mode
	}
	if got := observe(SampleEvery / 2); got != first {
		t.Errorf("a link that was half idle turned %s into %s", first, got)
	}
	now.Capacity = 50e3
	if got := observe(SampleEvery); got != first {
		t.Errorf("a link that was still speeding up turned %s into %s", first, got)
	}
	now.Capacity = 0
	if got := observe(SampleEvery); got.Codec != reduce.LZMA {
		t.Errorf("a full link of 4 Mbit/s gets %s", got)
	}
}

func TestOnlyALinkWithRoomToSpareGetsNoCompression(t *testing.T) {
	for mbit, want := range map[float64]reduce.Codec{200: reduce.Zstd, 1000: reduce.S2, 2500: reduce.S2, 10000: reduce.None} {
		c := NewController(newTrace(t, nil).profile, Policy{}, 2)
		c.available = 1
		c.link.bandwidth = mbit * 1e6 / 8
		if got := c.best(c.link.bandwidth); got.Codec != want {
			t.Errorf("one core and %.0f Mbit/s get %s", mbit, got)
		}
	}
}

func TestBusyCoresAreKnownFromTheFirstMeasurement(t *testing.T) {
	c := NewController(newTrace(t, nil).profile, Policy{}, 2)
	for sample := range time.Duration(shortWindow + 1) {
		elapsed := sample * SampleEvery
		// Both compressors always work, and each gets half of a core.
		work := reduce.ModeStats{PackCPU: elapsed, Wall: 2 * elapsed}
		c.Observe(Sample{Elapsed: elapsed, Work: map[reduce.Mode]reduce.ModeStats{{Codec: reduce.S2}: work}})
	}
	if cores := c.Estimate().Cores; math.Abs(cores-1) > 0.01 {
		t.Errorf("it counts on %.2f cores", cores)
	}
}

func TestSegmentsDoNotShrinkAsCoresAreAdded(t *testing.T) {
	for _, cores := range []int{2, 16, 64} {
		c := NewController(newTrace(t, nil).profile, Policy{}, cores)
		c.link.bandwidth, c.link.sustained = 1e9, 1e9
		if size := c.Tuning(Bulk, 0).SegmentSize; size != mostSegment {
			t.Errorf("%d cores get segments of %d bytes", cores, size)
		}
	}
}

func TestManyCoresAddNoDowntimeOnASlowLink(t *testing.T) {
	pinned := reduce.Mode{Codec: reduce.LZMA, Level: 2}
	c := NewController(newTrace(t, nil).profile, Policy{Pinned: &pinned}, 64)
	c.link.bandwidth = 10e6 / 8
	if bulk, ending := c.Tuning(Bulk, 0).Compressors, c.Tuning(Ending, 0).Compressors; bulk != 0 || ending != 2 {
		t.Errorf("%d compressors work at first, and %d at the end", bulk, ending)
	}
}

// A busy host sends 100 Mbit/s, and data always waits for its turn on the CPU.
func TestFullLinkIsToldFromABusyHost(t *testing.T) {
	const sent, burst = 100e6 / 8, 1000e6 / 8
	for isStarved, want := range map[bool]float64{true: burst, false: sent} {
		c := NewController(newTrace(t, nil).profile, Policy{}, 2)
		now := Sample{Capacity: burst, LinkStarved: isStarved}
		for range 2 * window {
			now.Elapsed += SampleEvery
			now.LinkBusy = now.Elapsed
			now.Delivered += sent / 10
			c.Observe(now)
		}
		if got := c.Estimate().Bandwidth; math.Abs(got-want) > 1 {
			t.Errorf("starved %t: the bandwidth is %.0f, want %.0f", isStarved, got, want)
		}
	}
}

func TestFastLocalNetworkHasNoLevels(t *testing.T) {
	for mbit, has := range map[int64]bool{20: true, 200: false} {
		c := NewController(newTrace(t, nil).profile, Policy{}, 2)
		c.Observe(Sample{})
		c.Observe(Sample{Elapsed: time.Second, Delivered: mbit * 1e6 / 8})
		if levels := c.Tuning(Bulk, 0).Ladder; (len(levels) > 0) != has {
			t.Errorf("%d Mbit/s: %v", mbit, levels)
		}
	}
}

func TestModeFitsTheBudgetOfManyCores(t *testing.T) {
	modeWithin := func(budget reduce.Budget) reduce.Mode {
		return NewController(newTrace(t, nil).profile, Policy{Decoders: 16, Budget: budget}, 64).best(25e6 / 8)
	}
	least, ample := modeWithin(reduce.LeastBudget), modeWithin(16*reduce.LeastBudget)
	if least.Codec != reduce.LZMA || ample.Codec != reduce.LZMA || least.Level >= ample.Level {
		t.Errorf("the least budget gets %s, and an ample one %s", least, ample)
	}
}

func TestShortPassesDoNotSpoilTheBandwidth(t *testing.T) {
	const bandwidth = 10e6 / 8
	c := NewController(newTrace(t, nil).profile, Policy{Distant: true}, 2)
	var now Sample
	observe := func(after time.Duration, delivered float64) {
		now.Elapsed += after
		now.LinkBusy = now.Elapsed
		now.Delivered += int64(delivered)
		c.Observe(now)
	}
	for range 2 * window {
		observe(SampleEvery, bandwidth*SampleEvery.Seconds())
	}
	for range 2 * window {
		observe(2*time.Millisecond, 20)
	}
	if got := c.Estimate().Bandwidth; math.Abs(got-bandwidth) > 0.01*bandwidth {
		t.Errorf("the bandwidth is %.0f, want %.0f", got, bandwidth)
	}
}

func TestLastSegmentsTakeTheQuickestLevel(t *testing.T) {
	c := NewController(newTrace(t, nil).profile, Policy{Distant: true}, 2)
	c.link.bandwidth, c.link.sustained, c.link.rampingUp = 10e6/8, 10e6/8, false
	c.mode = c.best(c.link.bandwidth)
	bulk, ending := c.Tuning(Bulk, 0), c.Tuning(Ending, 0)
	if modeBehind(bulk, 0).Codec != reduce.LZMA || modeBehind(ending, 0).Codec != reduce.Zstd {
		t.Errorf("an empty queue gets %s at first, and %s at the end", modeBehind(bulk, 0), modeBehind(ending, 0))
	}
	if full := modeBehind(ending, float64(ending.Queue)); full.Codec != reduce.LZMA {
		t.Errorf("a full queue gets %s at the end", full)
	}
}
