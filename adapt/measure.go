package adapt

import (
	"math"
	"time"

	"handoff/reduce"
)

const (
	// The link and the CPU are judged over this many samples.
	window = 8
	// Measured costs lose half their weight in this time.
	halfLife = 3 * time.Second
	// With fewer idle cores than this, the CPU counts as full.
	saturated = 0.25
)

// A Sample is the totals of a handoff so far. Its last three fields describe the moment.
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
	// Capacity is the rate of TCP's latest bursts, in bytes a second, or 0 if that is not known.
	Capacity float64
	// LinkStarved means that TCP has sent all that it was given.
	LinkStarved bool
}

func (c *Controller) learnCosts(last, now Sample) {
	keep := math.Exp2(-float64(now.Elapsed-last.Elapsed) / float64(halfLife))
	sums := []*float64{
		&c.measured.P, &c.measured.R, &c.expected.P, &c.expected.R, &c.newBytes, &c.packedBytes, &c.cpu, &c.wall,
	}
	for _, sum := range sums {
		*sum *= keep
	}
	c.decoding.decay(keep)
	for mode, total := range now.Work {
		work := total.Plus(-1, last.Work[mode])
		listed := c.listed(mode)
		cpu := float64(work.DeltaCPU + work.PackCPU)
		c.newBytes += float64(work.Bytes)
		c.packedBytes += float64(work.Packed)
		c.cpu += cpu
		c.wall += float64(work.Wall)
		c.decoding.add(mode.Codec, listed.D, work)
		// Uncompressed segments do not show how well or how fast the content compresses.
		if mode.Codec != reduce.None {
			c.measured.P += cpu
			c.expected.P += listed.P * float64(work.Bytes)
			c.measured.R += float64(work.Packed)
			c.expected.R += listed.R * float64(work.Bytes)
		}
	}
}

// learnCores counts what all our stages use and what nobody does. That is bounded by
// the share of a core that each compressor really gets when it runs.
func (c *Controller) learnCores() {
	if c.wall == 0 {
		return
	}
	first, last := c.link.recent.first(), c.link.recent.last()
	free := float64(last.IdleCPU - first.IdleCPU)
	for mode, total := range last.Work {
		work := total.Plus(-1, first.Work[mode])
		compressing := float64(work.DeltaCPU + work.PackCPU)
		free += compressing + otherStages(mode, float64(work.Bytes), float64(work.Packed))
	}
	free /= float64(last.Elapsed - first.Elapsed)
	share := min(1, c.cpu/c.wall)
	c.coreSamples = min(c.coreSamples+1, window)
	c.available += (min(max(free, share), c.cores*share) - c.available) / float64(c.coreSamples)
}

// coresAreFull looks at a whole window.
func (c *Controller) coresAreFull() bool {
	recent := c.link.recent
	// With no CPU idle, compressing also slows what feeds the compressors.
	isSaturated := (recent.last().IdleCPU - recent.first().IdleCPU).Seconds() < saturated*recent.seconds()
	return isSaturated || recent.mostly(func(s Sample) bool { return s.Backlogged })
}
