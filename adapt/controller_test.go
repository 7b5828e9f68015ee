package adapt

import (
	"cmp"
	"maps"
	"slices"
	"testing"
	"time"

	"handoff/reduce"
)

// Conditions are what a simulated handoff meets at some moment.
type conditions struct {
	mbit    float64
	cores   float64 // of the two, what other programs leave
	decoder float64 // how many times slower than the profile's the destination is
}

// A trace is a workload that is slower and less compressible than the profile's, and not
// by quite the same in each mode.
type trace struct {
	profile Profile
	at      func(time.Duration) conditions
	quirk   func(reduce.Mode, Cost) Cost
}

func (tr trace) cost(mode reduce.Mode) Cost {
	listed, skew := tr.profile[mode], 1+float64(mode.Level%3)/100
	if tr.quirk != nil {
		listed = tr.quirk(mode, listed)
	}
	return Cost{P: 1.6 * listed.P * skew, D: listed.D, R: min(1, 1.2*listed.R*skew)}
}

type outcome struct {
	took    time.Duration
	changes []time.Duration
	last    reduce.Mode
}

// modeBehind is the mode of a segment that gets its core behind this queue.
func modeBehind(tuning reduce.Tuning, queued float64) reduce.Mode {
	for _, level := range slices.Backward(tuning.Ladder) {
		if queued >= float64(level.Queued) {
			return level.Mode
		}
	}
	return tuning.Mode
}

// processed returns how many new bytes a second the CPUs of the two ends can take in a mode.
func (world conditions) processed(mode reduce.Mode, cost Cost) float64 {
	packing := world.cores * 1e9 / (cost.P + otherStages(mode, 1, cost.R))
	unpacking := 1e9 / (cost.D*max(1, world.decoder) + linkCost*cost.R)
	return min(packing, unpacking)
}

func (tr trace) run(policy Policy, size float64) (o outcome) {
	const step = SampleEvery / 4
	c := NewController(tr.profile, policy, 2)
	now, seconds, queued := Sample{Backlogged: true}, step.Seconds(), 0.0
	for o.last = c.Tuning(Bulk, 0).Mode; size > 0 || queued > 0; c.Observe(now) {
		tuning, world, work := c.Tuning(Bulk, 0), tr.at(now.Elapsed), map[reduce.Mode]reduce.ModeStats{}
		if tuning.Mode != o.last {
			o.last, o.changes = tuning.Mode, append(o.changes, now.Elapsed)
		}
		maps.Copy(work, now.Work)
		for range SampleEvery / step {
			mode, link := modeBehind(tuning, queued), world.mbit*1e6/8
			cost, room := tr.cost(mode), max(0, float64(tuning.Queue)-queued+link*seconds)
			other := otherStages(mode, 1, cost.R)
			bytes := min(size, seconds*world.processed(mode, cost), room/cost.R)
			cpu, sent := time.Duration(bytes*cost.P), min(queued+bytes*cost.R, link*seconds)
			share := min(1, world.cores/max(1, 2*cpu.Seconds()/seconds/world.cores))
			work[mode] = work[mode].Plus(1, reduce.ModeStats{
				Bytes: int64(bytes), Packed: int64(bytes * cost.R),
				PackCPU: cpu, Wall: time.Duration(float64(cpu) / share),
				Decoded: int64(bytes), DecodeTime: time.Duration(bytes * cost.D * max(1, world.decoder)),
			})
			queued, size = queued+bytes*cost.R-sent, size-bytes
			now.Delivered, now.LinkBusy = now.Delivered+int64(sent), now.LinkBusy+time.Duration(sent/link*1e9)
			now.IdleCPU += time.Duration(world.cores*float64(step)-bytes*other) - cpu
		}
		now.Elapsed, now.Work = now.Elapsed+SampleEvery, work
	}
	o.took = now.Elapsed
	return o
}

// leastTime is less than any run in one mode can take, since either the CPUs or the link alone need that long.
func (tr trace) leastTime(mode reduce.Mode, size float64) time.Duration {
	cost := tr.cost(mode)
	var processed, sent float64
	for elapsed := time.Duration(0); ; elapsed += SampleEvery {
		world := tr.at(elapsed)
		processed += world.processed(mode, cost) * SampleEvery.Seconds()
		sent += world.mbit * 1e6 / 8 * SampleEvery.Seconds()
		if processed >= size && sent >= size*cost.R {
			return elapsed
		}
	}
}

// bestFixed runs only the modes that could beat the best so far.
func (tr trace) bestFixed(size float64, only func(reduce.Mode) bool) time.Duration {
	least := map[reduce.Mode]time.Duration{}
	for mode := range tr.profile {
		if only(mode) && tr.cost(mode).P < 1000 {
			least[mode] = tr.leastTime(mode, size)
		}
	}
	byLeast := func(a, b reduce.Mode) int { return cmp.Compare(least[a], least[b]) }
	modes := slices.SortedFunc(maps.Keys(least), byLeast)
	best := tr.run(Policy{Pinned: &modes[0]}, size).took
	for _, mode := range modes[1:] {
		if least[mode] < best {
			best = min(best, tr.run(Policy{Pinned: &mode}, size).took)
		}
	}
	return best
}

func anyMode(reduce.Mode) bool { return true }

func newTrace(t *testing.T, at func(time.Duration) conditions) trace {
	profile, err := BuiltIn()
	if err != nil || len(profile) != len(reduce.Modes()) {
		t.Fatalf("the built-in profile has %d of %d modes: %v", len(profile), len(reduce.Modes()), err)
	}
	return trace{profile: profile, at: at}
}

func TestSteadyLinkIsNearTheBestFixedMode(t *testing.T) {
	for _, world := range []conditions{{5, 2, 0}, {10, 1, 0}, {25, 2, 0}, {100, 2, 0}, {1000, 2, 0}, {100, 2, 8}} {
		tr, size := newTrace(t, func(time.Duration) conditions { return world }), world.mbit*25e6
		for policy, only := range map[Policy]func(reduce.Mode) bool{{}: anyMode, {Paper: true}: reduce.Mode.InPaper} {
			got, best := tr.run(policy, size), tr.bestFixed(size, only)
			if got.took > best*105/100 || !only(got.last) {
				t.Errorf("%+v, %+v: %s in %s, and the best fixed mode takes %s",
					world, policy, got.took, got.last, best)
			}
		}
	}
}

func TestChangingWorldBeatsEveryFixedMode(t *testing.T) {
	between := func(inside, outside conditions) func(time.Duration) conditions {
		return func(at time.Duration) conditions {
			if at > 40*time.Second && at < 70*time.Second {
				return inside
			}
			return outside
		}
	}
	for name, at := range map[string]func(time.Duration) conditions{
		"5 to 35 to 5 Mbit/s": between(conditions{35, 1, 0}, conditions{5, 1, 0}),
		"a core goes":         between(conditions{20, 0.5, 0}, conditions{20, 2, 0}),
	} {
		tr, size := newTrace(t, at), 700e6
		if got, best := tr.run(Policy{}, size), tr.bestFixed(size, anyMode); got.took >= best {
			t.Errorf("%s: %s, and the best fixed mode takes %s", name, got.took, best)
		}
	}
}

func TestModeIsHeldUnlessTheLinkStarves(t *testing.T) {
	// The link slows twice in quick succession, and then is fast at once. Levels would keep it fed.
	tr := newTrace(t, func(at time.Duration) conditions {
		return conditions{[]float64{200, 200, 200, 200, 200, 40, 2, 2, 2, 200}[min(9, at/(2*time.Second))], 1, 0}
	})
	var slowing, speeding []time.Duration
	for _, at := range tr.run(Policy{Paper: true}, 1500e6).changes {
		if at > 10*time.Second && at < 18*time.Second {
			slowing = append(slowing, at)
		} else if at > 18*time.Second {
			speeding = append(speeding, at)
		}
	}
	wasHeld := len(slowing) == 2 && slowing[1]-slowing[0] >= holdModeFor
	if !wasHeld || len(speeding) == 0 || speeding[0]-slowing[1] >= holdModeFor {
		t.Errorf("changes at %v while the link slowed, and at %v after", slowing, speeding)
	}
}

func TestPauseOfTCPChangesNoMode(t *testing.T) {
	changes := func(pause time.Duration) []time.Duration {
		return newTrace(t, func(at time.Duration) conditions {
			if at > 20*time.Second && at < 20*time.Second+pause {
				return conditions{2, 2, 0}
			}
			return conditions{25, 2, 0}
		}).run(Policy{}, 600e6).changes
	}
	if steady, paused := changes(0), changes(700*time.Millisecond); !slices.Equal(steady, paused) {
		t.Errorf("changes at %v with the pause, and at %v without", paused, steady)
	}
}

func TestProfileRoundTrips(t *testing.T) {
	want := Profile{{Codec: reduce.S2}: {P: 2.5, D: 1, R: 0.375}}
	if got, err := ParseProfile(want.Encode()); err != nil || !maps.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	for _, bad := range []string{`{"version": 2}`, `{"version": 1}`, `{"version": 1, "modes": {"s2": {"p": 0}}}`} {
		if _, err := ParseProfile([]byte(bad)); err == nil {
			t.Errorf("%s passed", bad)
		}
	}
}

func TestNoiseGoesInSmallSegments(t *testing.T) {
	const bandwidth = 25e6 / 8
	profile, err := BuiltIn()
	if err != nil {
		t.Fatal(err)
	}
	mode := reduce.Mode{Codec: reduce.S2}
	// timeOnLink is a segment's, once the link has been full for a while with data that keeps this share of its size.
	timeOnLink := func(ratio float64) float64 {
		c := NewController(profile, Policy{Pinned: &mode}, 2)
		for elapsed := SampleEvery; elapsed <= 6*time.Second; elapsed += SampleEvery {
			sent := bandwidth * elapsed.Seconds()
			work := reduce.ModeStats{Bytes: int64(sent / ratio), Packed: int64(sent)}
			c.Observe(Sample{
				Elapsed: elapsed, Delivered: int64(sent), LinkBusy: elapsed, Work: map[reduce.Mode]reduce.ModeStats{mode: work},
			})
		}
		return float64(c.Tuning(Bulk, 0).SegmentSize) * ratio / bandwidth
	}
	if noise, other := timeOnLink(1), timeOnLink(0.8); noise > 0.11 || other < 0.39 {
		t.Errorf("a segment of noise lasts %.2f s on the link, and one of other data %.2f s", noise, other)
	}
}
