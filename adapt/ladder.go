package adapt

import (
	"cmp"
	"slices"
	"time"

	"handoff/reduce"
)

const (
	// A rung is taken if the queue would last this many times as long as its segment takes.
	queueMargin = 2
	// On a link of more bytes a second than fastLink, the cores are slow to refill the queue. So a
	// rung above the chosen mode leaves this much in it, for the times when QEMU sends nothing new.
	reserve  = 1500 * time.Millisecond
	fastLink = 50e6 / 8
	// The lowest rung fills the link this many times over, so that the queue soon grows.
	floorSpeed = 2
	// A rung must leave at most this share of the bytes of the one below.
	worthARung = 0.995
	// On a near link that has carried this many bytes a second, a queue means a busy host.
	localNetwork = 100e6 / 8
)

func (p Profile) byCPU(a, b reduce.Mode) int { return cmp.Compare(p[a].P, p[b].P) }

// unbeaten leaves out each mode that another of its delta beats in both size and speed.
func (p Profile) unbeaten(modes []reduce.Mode) []reduce.Mode {
	return slices.DeleteFunc(slices.Clone(modes), func(m reduce.Mode) bool {
		return slices.ContainsFunc(modes, func(other reduce.Mode) bool {
			return other.Delta == m.Delta && p[other].P < p[m].P && p[other].R < p[m].R
		})
	})
}

// frontier returns, lightest first, the modes of one delta that no mix of two others beats.
func frontier(profile Profile, modes []reduce.Mode, delta reduce.Delta) (rungs []reduce.Mode) {
	modes = slices.DeleteFunc(slices.Clone(modes), func(m reduce.Mode) bool { return m.Delta != delta })
	order := profile.byCPU
	for len(modes) > 0 {
		next := slices.MinFunc(modes, order)
		rungs = append(rungs, next)
		from := profile[next]
		modes = slices.DeleteFunc(modes, func(m reduce.Mode) bool { return profile[m].R > worthARung*from.R })
		price := func(m reduce.Mode) float64 { return (profile[m].P - from.P) / (from.R - profile[m].R) }
		order = func(a, b reduce.Mode) int { return cmp.Compare(price(a), price(b)) }
	}
	return rungs
}

// ladder lets the queue correct the choice of mode, segment by segment. A profile can be
// far off for some content, but a queue that grows always means that the cores have time
// to spare, and one that shrinks that they do not.
func (c *Controller) ladder(bandwidth float64, segmentSize int64) (ladder []reduce.Rung) {
	if c.isLocalNetwork() {
		return nil
	}
	modes := c.frontiers[c.mode.Delta]
	if len(modes) > 0 && !slices.Contains(modes, c.mode) {
		modes = slices.SortedFunc(slices.Values(append([]reduce.Mode{c.mode}, modes...)), c.profile.byCPU)
	}
	share := min(1, c.available/c.cores)
	pace := c.throughput(c.mode, bandwidth)
	drain := bandwidth
	if c.rampingUp && c.distant {
		drain = max(probeFactor*bandwidth, c.capacity())
	}
	for _, mode := range modes {
		cost := c.cost(mode)
		// A decoder that falls behind also makes the queue grow.
		if headroom*1e9/cost.D < pace {
			continue
		}
		if c.available*1e9/cost.P >= floorSpeed*bandwidth/cost.R && cost.P <= c.cost(c.mode).P || len(ladder) == 0 {
			ladder = []reduce.Rung{{Mode: mode}}
			continue
		}
		seconds := float64(segmentSize) * cost.P / 1e9 / share
		lasting := queueMargin * seconds
		if cost.P > c.cost(c.mode).P && drain > fastLink {
			lasting += reserve.Seconds() * max(0, 1-lasting/spans[Bulk].queue.Seconds())
		}
		ladder = append(ladder, reduce.Rung{Mode: mode, Queued: int64(lasting * drain)})
	}
	return ladder
}
