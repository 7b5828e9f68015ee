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
	// Content varies, and the queue evens that out only so far. So a mode is credited
	// with this share of its speed.
	headroom = 0.9

	// Not compressing saves a little time if the link has room, and can triple it if the link has none. So that
	// mode counts only on the bandwidth divided by this.
	uncompressedMargin = 2

	// In bytes a second: the bandwidths for which the first mode is chosen, and the one that sizes the first queue.
	nearGuess, distantGuess, leastAssumed = 1000e6 / 8, 100e6 / 8, 5e6 / 8
	// This much shows whether a near link is a fast one.
	probeSize = 128 << 10

	// Data that keeps more than this share of its size when it is packed counts as noise.
	noiseRatio = 0.9

	leastSegment = 128 << 10
	// TPAQ starts each segment with a blank model, and needs this much to learn from.
	leastTPAQSegment = 1 << 20
	// LZMA's tables take up to 50 times a segment's size, on each core.
	mostSegment = 3 << 19
)

// A profile has only the compressors' CPU time. These are the source's other stages, in
// nanoseconds a byte, from profiles of a daemon in the lab.
const (
	hashCost     = 1.0 // reading, hashing and looking up a new byte
	featuresCost = 3.0 // taking its similarity features and keeping it, in a Similar mode
	linkCost     = 1.0 // encrypting and sending a packed byte, in the kernel too; receiving takes as long
	historyCost  = 1.5 // keeping a new byte in the history, where a light mode would not; the peer takes as long
)

func otherStages(mode reduce.Mode, newBytes, packedBytes float64) (nanoseconds float64) {
	nanoseconds = hashCost*newBytes + linkCost*packedBytes
	if mode.Delta == reduce.Similar {
		nanoseconds += featuresCost * newBytes
	}
	return nanoseconds
}

// isLight reports whether a mode does without the history on a local network.
func isLight(mode reduce.Mode) bool { return mode.Codec == reduce.None || mode.Codec == reduce.S2 }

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

// An Estimate is what a controller believes.
type Estimate struct {
	// Bandwidth is in bytes a second, and 0 until it has been measured.
	Bandwidth float64
	// Cores is how much CPU the compressors and the stages around them can get.
	Cores float64
	// Cost is that of the current mode.
	Cost
}

// A Controller picks the mode that moves new bytes fastest, which is the one where
// the slower of processing and the link is fastest.
type Controller struct {
	profile  Profile
	modes    []reduce.Mode
	cores    float64
	paper    bool
	decoders int
	budget   reduce.Budget
	// frontiers is empty if every segment is to be in the one mode.
	frontiers map[reduce.Delta][]reduce.Mode

	link      linkMeter
	mode      reduce.Mode
	changedAt time.Duration
	// probing holds until a near link has carried probeSize. The mode is meanwhile too light for a slow link.
	probing bool
	// lately holds the estimates of two windows. Modes are chosen for the highest, since
	// TCP pauses for about one whenever it recovers from a loss.
	lately    []float64
	available float64
	// coreSamples counts the measurements that available is the mean of, up to a window.
	coreSamples int
	// measured and expected are decaying sums over the same work. Their quotient
	// scales the profile's P and R to this workload on this machine.
	measured, expected Cost
	decoding           decodingCosts
	// newBytes and packedBytes decay likewise.
	newBytes, packedBytes float64
	cpu, wall             float64
}

// A Policy narrows a controller's choice.
type Policy struct {
	// Paper keeps to the paper's 108 modes and its segment size.
	Paper bool
	// Pinned, if not nil, is the only mode.
	Pinned *reduce.Mode
	// Distant means that the round trip is too long for a local network.
	Distant bool
	// Decoders is how many segments in a TPAQ mode the peer unpacks at once. Such a mode is used only if pinned.
	Decoders int
	// Budget, if not 0, is that of the compressors. In a heavy mode it may leave room for only a few.
	Budget reduce.Budget
}

// NewController returns a controller for so many compressors.
func NewController(profile Profile, policy Policy, cores int) *Controller {
	c := &Controller{
		profile:   profile,
		cores:     float64(cores),
		available: float64(cores),
		paper:     policy.Paper,
		decoders:  policy.Decoders,
		budget:    policy.Budget,
		decoding:  decodingCosts{},
		changedAt: -holdModeFor,
		link: linkMeter{
			assumed: leastAssumed, sustained: leastAssumed,
			rampingUp: !policy.Paper, isDistant: policy.Distant,
		},
	}
	c.modes = slices.DeleteFunc(reduce.Modes(), func(m reduce.Mode) bool {
		_, listed := profile[m]
		if policy.Paper {
			return !listed || !m.InPaper()
		}
		// On the benchmark, some other mode beats each of the paper's in both size and speed. TPAQ saves
		// under 5% of a handoff's time, even on a link that leaves it all the CPU that it needs.
		return !listed || m.InPaper() || m.Codec == reduce.TPAQ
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
	c.mode = c.best(nearGuess)
	c.probing = !policy.Distant && !policy.Paper
	if policy.Distant && !policy.Paper {
		c.mode = c.best(distantGuess)
	}
	return c
}

// Estimate returns the controller's view after the last sample.
func (c *Controller) Estimate() Estimate {
	return Estimate{c.link.bandwidth, c.available, c.cost(c.mode)}
}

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
		D: c.decoding.of(mode.Codec, listed.D),
		// Nothing grows, since a segment that would is sent as it is.
		R: min(1, scale(listed.R, c.measured.R, c.expected.R)),
	}
}

func (c *Controller) listed(mode reduce.Mode) Cost {
	cost, listed := c.profile[mode]
	if !listed {
		return Cost{1, 1, 1} // A mode that the profile lacks is the only mode, so measurements alone scale it.
	}
	// The peer unpacks several TPAQ segments at once. In other modes, a segment may wait for the one before it.
	if mode.Codec == reduce.TPAQ {
		cost.D /= float64(max(c.decoders, 1))
	}
	return cost
}

// throughput is in new bytes a second.
func (c *Controller) throughput(mode reduce.Mode, bandwidth float64) float64 {
	cost := c.cost(mode)
	if mode.Codec == reduce.None {
		cost.R = 1
		bandwidth /= uncompressedMargin
	}
	cpu := cost.P + otherStages(mode, 1, cost.R)
	decoding := cost.D + linkCost*cost.R
	if c.link.isLocalNetwork() && !isLight(mode) {
		cpu += historyCost
		decoding += historyCost
	}
	return min(headroom*c.coresFor(mode)*1e9/cpu, headroom*1e9/decoding, bandwidth/cost.R)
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
	segment, queue := c.spans(stage, slack)
	queued := max(leastQueue, int64(c.link.shown()*queue.Seconds()))
	if c.paper {
		// The queue stays short until the link has been measured. Without levels, a long
		// one would fill with segments in the first, light mode.
		if c.link.bandwidth == 0 {
			queued = leastQueue
		}
		return reduce.Tuning{Mode: c.mode, SegmentSize: paperSegment, Queue: queued}
	}
	bandwidth := c.link.believed()
	size := c.segmentSize(c.mode, stage, segment)
	return reduce.Tuning{
		Mode:        c.mode,
		SegmentSize: size,
		Queue:       queued,
		Compressors: c.compressors(c.mode, stage, bandwidth),
		Decoders:    c.decoders,
		Ladder:      c.levels(c.mode, stage, bandwidth, size),
		SkipHistory: c.link.isLocalNetwork() && isLight(c.mode),
	}
}

// spans returns how long a segment, and the queue, should last on the link. Both are short while
// the bandwidth is a guess, since all that they hold may prove to be in too light a mode.
func (c *Controller) spans(stage Stage, slack time.Duration) (segment, queue time.Duration) {
	if c.probing || c.link.isGuess() {
		short := spans[max(stage, Nearing)]
		return short.segment, short.queue
	}
	return spans[stage].segment, min(spans[stage].queue+slack, spans[Bulk].queue)
}

func (c *Controller) segmentSize(mode reduce.Mode, stage Stage, span time.Duration) int64 {
	// Noise gains nothing from a large segment, and a retry must send again the one that was under way.
	if c.packedBytes > noiseRatio*c.newBytes {
		span = min(span, spans[Nearing].segment)
	}
	wanted := c.throughput(mode, c.link.shown()) * span.Seconds()
	if mode.Codec == reduce.TPAQ && stage == Bulk {
		wanted = max(wanted, leastTPAQSegment)
	}
	return int64(max(min(wanted, mostSegment), leastSegment))
}

// fitting returns how many compressors have the memory to work at once in a mode.
func (c *Controller) fitting(mode reduce.Mode) int {
	if c.budget == 0 {
		return int(c.cores)
	}
	return min(int(c.cores), c.budget.Compressors(mode))
}

// coresFor returns how much CPU the compressors can get in a mode.
func (c *Controller) coresFor(mode reduce.Mode) float64 {
	if fitting := float64(c.fitting(mode)); fitting < c.cores {
		return min(c.available, fitting)
	}
	return c.available
}

// compressors returns 0 for all of them. Near the end, each segment that is being packed is
// more downtime, so only a few more work than keep the link full.
func (c *Controller) compressors(mode reduce.Mode, stage Stage, bandwidth float64) int {
	const margin, least = 2, 2
	fitting := c.fitting(mode)
	if stage == Bulk && fitting == int(c.cores) {
		return 0
	}
	if stage == Bulk {
		return fitting
	}
	needed := c.throughput(mode, bandwidth) * c.cost(mode).P / 1e9 / c.shareOfACore()
	return max(least, min(int(math.Ceil(margin*needed)), fitting))
}

// shareOfACore is what each compressor gets.
func (c *Controller) shareOfACore() float64 { return min(1, c.available/c.cores) }

// Observe takes samples in order. It ignores one that follows the last too soon, as those of QEMU's shortest passes
// do. A window of them would be over before the peer had acknowledged anything.
func (c *Controller) Observe(now Sample) {
	var last Sample
	if len(c.link.recent) > 0 {
		last = c.link.recent.last()
		if now.Elapsed-last.Elapsed < SampleEvery/2 {
			return
		}
	}
	c.learnCosts(last, now)
	c.link.add(now)
	if c.probing && now.Delivered >= probeSize {
		c.endProbe()
	}
	if len(c.link.recent) > shortWindow {
		c.learnCores()
	}
	if c.link.testGuess() {
		c.dropGuess()
	} else if c.link.hasWindow() {
		starving := c.link.measure(c.coresAreFull())
		c.reconsiderMode(now.Elapsed, starving)
	}
}

// dropGuess follows the first measurement of a bandwidth that was guessed. It changes the mode at once,
// and does not hold the new one. It errs on the light side, since the measurement is rough and
// a growing queue will raise the level.
func (c *Controller) dropGuess() {
	const margin = 1.5
	bandwidth := margin * c.link.bandwidth
	if c.link.isLocalNetwork() {
		// A busy host can make such a link seem full for a moment, though its bursts are far faster.
		bandwidth = max(c.link.bandwidth, min(c.link.recent.capacity(), probeFactor*c.link.bandwidth))
	}
	c.mode = c.best(bandwidth)
	c.changedAt = -holdModeFor
	c.lately = []float64{bandwidth}
}

func (c *Controller) reconsiderMode(now time.Duration, starving bool) {
	c.lately = append(c.lately[max(0, len(c.lately)+1-2*window):], c.link.bandwidth)
	bandwidth := slices.Max(c.lately)
	// A starving link cuts a mode's time short, but only once a whole window has been measured in that mode.
	held := now - c.changedAt
	mayChange := held >= holdModeFor || starving && held >= window*SampleEvery
	if c.link.bandwidth == 0 || !mayChange {
		return
	}
	const worthAChange = 1.005
	best := c.best(bandwidth)
	if c.link.rampingUp && c.profile.byCPU(best, c.mode) > 0 {
		return
	}
	if c.throughput(best, bandwidth) > worthAChange*c.throughput(c.mode, bandwidth) {
		c.mode = best
		c.changedAt = now
	}
}

func (c *Controller) endProbe() {
	c.probing = false
	if c.link.rampingUp && !c.link.isLocalNetwork() {
		c.mode = c.best(distantGuess)
	}
}
