package adapt

import (
	"cmp"
	"math"
	"slices"
	"time"

	"handoff/reduce"
)

// From the paper, sections 4.3 and 6.2.
const (
	// SampleEvery is how often a controller wants a sample.
	SampleEvery  = 100 * time.Millisecond
	holdModeFor  = 5 * time.Second
	paperSegment = 1 << 20
)

const (
	// The link and the CPU are judged over this many samples.
	window = 8
	// Measured costs lose half their weight in this time.
	halfLife = 3 * time.Second
	// Content varies, and the queue evens that out only so far. So a mode is credited
	// with this share of its speed.
	headroom = 0.9
	// A link that had something to send for less than this share of the time is not full.
	fullLink = 0.95
	// With fewer idle cores than this, the CPU counts as full.
	saturated = 0.25
	// Of a link that is not full we know only a lower bound, and guess at most this much more.
	probeFactor = 3

	leastSegment = 128 << 10
	// The cores share this, as LZMA's tables take up to 50 times a segment's size.
	allSegments = 3 << 20
)

// A Stage is how near the guest is to stopping, when what is queued becomes downtime.
type Stage int

// The stages.
const (
	// Bulk means that it cannot stop yet.
	Bulk Stage = iota
	// Nearing means that it can, at the end of this pass over memory.
	Nearing
	// Ending means that the first pass is over.
	Ending
)

// How long a segment, and the queue, should last on the link.
var spans = [...]struct{ segment, queue time.Duration }{
	Bulk:    {400 * time.Millisecond, 4 * time.Second},
	Nearing: {100 * time.Millisecond, 200 * time.Millisecond},
	Ending:  {50 * time.Millisecond, 100 * time.Millisecond},
}

// A Sample is the totals of a handoff so far. Only Backlogged describes the moment.
type Sample struct {
	Elapsed time.Duration
	Work    map[reduce.Mode]reduce.ModeStats
	// Delivered is the bytes that the peer has acknowledged. LinkBusy is how long
	// there have been bytes waiting for the link.
	Delivered int64
	LinkBusy  time.Duration
	// IdleCPU is summed over the CPUs that we may use.
	IdleCPU time.Duration
	// Backlogged means that the compressors have work.
	Backlogged bool
}

// An Estimate is what a controller believes.
type Estimate struct {
	// Bandwidth is in bytes a second, and 0 until it has been measured.
	Bandwidth float64
	// Cores is how much CPU the compressors can get.
	Cores float64
	// Cost is that of the current mode.
	Cost
}

// A Controller picks the mode that moves new bytes fastest, which is the one where
// the slower of processing and the link is fastest.
type Controller struct {
	profile Profile
	modes   []reduce.Mode
	cores   float64
	paper   bool
	distant bool
	// frontiers is empty if every segment is to be in the one mode.
	frontiers map[reduce.Delta][]reduce.Mode

	recent    []Sample
	mode      reduce.Mode
	changedAt time.Duration
	bandwidth float64
	// assumed stands in for the bandwidth until that has been measured.
	assumed float64
	// rampingUp holds until a distant link has been full for a whole window. TCP starts
	// slowly there, so neither the bandwidth nor a queue is yet a cause to work harder.
	rampingUp bool
	// lately holds the estimates of two windows. Modes are chosen for the highest, since
	// TCP pauses for about one whenever it recovers from a loss.
	lately    []float64
	available float64
	// measured and expected are decaying sums over the same work. Their quotient
	// scales the profile to this workload on this machine.
	measured, expected Cost
	cpu, wall          float64
}

// A Policy narrows a controller's choice.
type Policy struct {
	// Paper keeps to the paper's 108 modes and its segment size.
	Paper bool
	// Pinned, if not nil, is the only mode.
	Pinned *reduce.Mode
	// Distant means that the round trip is too long for a local network.
	Distant bool
}

// NewController returns a controller for so many compressors.
func NewController(profile Profile, policy Policy, cores int) *Controller {
	c := &Controller{
		profile:   profile,
		cores:     float64(cores),
		available: float64(cores),
		paper:     policy.Paper,
		distant:   policy.Distant,
		changedAt: -holdModeFor,
	}
	c.modes = slices.DeleteFunc(reduce.Modes(), func(m reduce.Mode) bool {
		_, listed := profile[m]
		if policy.Paper {
			return !listed || !m.InPaper()
		}
		// On the benchmark, some other mode beats each of the paper's in both size and speed.
		return !listed || m.InPaper()
	})
	if !policy.Paper {
		c.modes = profile.unbeaten(c.modes)
	}
	if policy.Pinned != nil {
		c.modes = []reduce.Mode{*policy.Pinned}
	} else if len(c.modes) == 0 {
		c.modes = []reduce.Mode{{Codec: reduce.Gzip, Level: 1}}
	}
	if policy.Pinned == nil && !policy.Paper {
		c.frontiers = map[reduce.Delta][]reduce.Mode{}
		for _, delta := range []reduce.Delta{reduce.NoDelta, reduce.Similar} {
			c.frontiers[delta] = frontier(profile, c.modes, delta)
		}
	}
	// A fast mode fills the link, so that it can be measured.
	const nearGuess, distantGuess, leastAssumed = 500e6 / 8, 100e6 / 8, 5e6 / 8
	c.mode = c.best(nearGuess)
	c.assumed = leastAssumed
	if policy.Distant && !policy.Paper {
		c.mode, c.rampingUp = c.best(distantGuess), true
	}
	return c
}

// Estimate returns the controller's view after the last sample.
func (c *Controller) Estimate() Estimate { return Estimate{c.bandwidth, c.available, c.cost(c.mode)} }

func (c *Controller) cost(mode reduce.Mode) Cost {
	scale := func(listed, measured, expected float64) float64 {
		if measured == 0 || expected == 0 {
			return listed
		}
		return listed * measured / expected
	}
	listed := c.listed(mode)
	return Cost{
		P: scale(listed.P, c.measured.P, c.expected.P),
		D: scale(listed.D, c.measured.D, c.expected.D),
		// Nothing grows, since a segment that would is sent as it is.
		R: min(1, scale(listed.R, c.measured.R, c.expected.R)),
	}
}

func (c *Controller) listed(mode reduce.Mode) Cost {
	if cost, listed := c.profile[mode]; listed {
		return cost
	}
	return Cost{1, 1, 1} // A mode that the profile lacks is the only mode, so measurements alone scale it.
}

// throughput is in new bytes a second.
func (c *Controller) throughput(mode reduce.Mode, bandwidth float64) float64 {
	cost := c.cost(mode)
	if mode.Codec == reduce.None {
		cost.R = 1
	}
	return min(headroom*c.available*1e9/cost.P, headroom*1e9/cost.D, bandwidth/cost.R)
}

func (c *Controller) best(bandwidth float64) reduce.Mode {
	return slices.MaxFunc(c.modes, func(a, b reduce.Mode) int {
		return cmp.Compare(c.throughput(a, bandwidth), c.throughput(b, bandwidth))
	})
}

// Tuning returns how segments are to be made now. The queue may be longer by the least
// time that must still pass before the guest can stop.
func (c *Controller) Tuning(stage Stage, slack time.Duration) reduce.Tuning {
	const leastQueue = 32 << 10
	queue := min(spans[stage].queue+slack, spans[Bulk].queue)
	bandwidth := cmp.Or(c.bandwidth, c.assumed)
	if c.paper {
		// The queue stays short until the link has been measured. With no ladder, a long
		// one would fill with segments in the first, light mode.
		return reduce.Tuning{Mode: c.mode, SegmentSize: paperSegment, Queue: max(leastQueue, int64(c.bandwidth*queue.Seconds()))}
	}
	wanted := c.throughput(c.mode, bandwidth) * spans[stage].segment.Seconds()
	size := int64(max(min(wanted, allSegments/c.cores), leastSegment))
	return reduce.Tuning{
		Mode:        c.mode,
		SegmentSize: size,
		Queue:       max(leastQueue, int64(bandwidth*queue.Seconds())),
		Ladder:      c.ladder(bandwidth, size),
		SkipHistory: c.isLocalNetwork() && (c.mode.Codec == reduce.None || c.mode.Codec == reduce.S2),
	}
}

// isLocalNetwork reports whether the link is near, and has shown that it is fast.
func (c *Controller) isLocalNetwork() bool { return !c.distant && c.assumed > localNetwork }

// Observe takes samples in order.
func (c *Controller) Observe(now Sample) {
	var last Sample
	if n := len(c.recent); n > 0 {
		last = c.recent[n-1]
		first := c.recent[0]
		span := max(now.Elapsed-first.Elapsed, SampleEvery)
		c.assumed = max(c.assumed, float64(now.Delivered-first.Delivered)/span.Seconds())
	}
	c.learnCosts(last, now)
	c.recent = append(c.recent, now)
	if len(c.recent) <= window {
		return
	}
	c.recent = c.recent[len(c.recent)-window-1:]
	c.learnCores()
	starving := c.learnLink()
	c.lately = append(c.lately[max(0, len(c.lately)+1-2*window):], c.bandwidth)
	bandwidth := slices.Max(c.lately)
	// A starving link cuts a mode's time short, but only once a whole window has been measured in that mode.
	held := now.Elapsed - c.changedAt
	mayChange := held >= holdModeFor || starving && held >= window*SampleEvery
	if c.bandwidth == 0 || !mayChange {
		return
	}
	const worthAChange = 1.005
	best := c.best(bandwidth)
	if c.rampingUp && c.profile.byCPU(best, c.mode) > 0 {
		return
	}
	if c.throughput(best, bandwidth) > worthAChange*c.throughput(c.mode, bandwidth) {
		c.mode, c.changedAt = best, now.Elapsed
	}
}

func (c *Controller) learnCosts(last, now Sample) {
	keep := math.Exp2(-float64(now.Elapsed-last.Elapsed) / float64(halfLife))
	for _, sum := range []*float64{
		&c.measured.P, &c.measured.D, &c.measured.R, &c.expected.P, &c.expected.D, &c.expected.R,
		&c.cpu, &c.wall,
	} {
		*sum *= keep
	}
	for mode, total := range now.Work {
		work := total.Plus(-1, last.Work[mode])
		listed := c.listed(mode)
		cpu := float64(work.DeltaCPU + work.PackCPU)
		c.cpu += cpu
		c.wall += float64(work.Wall)
		c.measured.P += cpu
		c.expected.P += listed.P * float64(work.Bytes)
		c.measured.D += float64(work.DecodeTime)
		c.expected.D += listed.D * float64(work.Decoded)
		if mode.Codec != reduce.None { // Uncompressed segments do not show how well the content compresses.
			c.measured.R += float64(work.Packed)
			c.expected.R += listed.R * float64(work.Bytes)
		}
	}
}

// learnCores counts what the compressors use and what nobody does. That is bounded by
// the share of a core that each of them really gets when it runs.
func (c *Controller) learnCores() {
	if c.wall == 0 {
		return
	}
	first, last := c.recent[0], c.recent[window]
	used := reduce.Stats{Modes: last.Work}.Total().Plus(-1, reduce.Stats{Modes: first.Work}.Total())
	free := float64(used.DeltaCPU+used.PackCPU+last.IdleCPU-first.IdleCPU) / float64(last.Elapsed-first.Elapsed)
	share := min(1, c.cpu/c.wall)
	c.available += (min(max(free, share), c.cores*share) - c.available) / window
}

// learnLink reports whether the link waits for the cores.
func (c *Controller) learnLink() (starving bool) {
	first, last := c.recent[0], c.recent[window]
	span := (last.Elapsed - first.Elapsed).Seconds()
	busy := (last.LinkBusy - first.LinkBusy).Seconds()
	rate := float64(last.Delivered-first.Delivered) / span
	backlogged := 0
	for _, sample := range c.recent[1:] {
		if sample.Backlogged {
			backlogged++
		}
	}
	isSaturated := (last.IdleCPU - first.IdleCPU).Seconds() < saturated*span
	switch {
	case rate == 0: // A link that is down says nothing of its bandwidth.
	// At such rates the link's own work takes CPU, so data waits for a core and not for the link.
	case isSaturated && c.isLocalNetwork() && rate > localNetwork:
		c.bandwidth = max(probeFactor*rate, c.bandwidth)
		return true
	case busy >= fullLink*span:
		c.bandwidth, c.rampingUp = rate*span/busy, false
	// With no CPU idle, compressing also slows what feeds the compressors.
	case backlogged > window/2 || isSaturated:
		c.bandwidth = min(rate*span/max(busy, 1e-3), max(probeFactor*rate, c.bandwidth))
		return true
	case c.bandwidth > 0:
		c.bandwidth = max(c.bandwidth, rate)
	}
	return false
}
