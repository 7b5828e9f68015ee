package adapt

import (
	"cmp"
	"slices"

	"handoff/reduce"
)

const (
	// A level is taken if the queue would last this many times as long as its segment takes.
	queueMargin = 2
	// A level must manage this share of the chosen mode's pace. A slower one would empty the queue
	// at once, and the cores could not refill it.
	leastPace = 1.0 / 3
	// The lowest level fills the link this many times over, so that the queue soon grows.
	lowestLevelSpeed = 2
	// A level must leave at most this share of the bytes of the one below.
	worthALevel = 0.995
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
func frontier(profile Profile, modes []reduce.Mode, delta reduce.Delta) (best []reduce.Mode) {
	modes = slices.DeleteFunc(slices.Clone(modes), func(m reduce.Mode) bool { return m.Delta != delta })
	order := profile.byCPU
	for len(modes) > 0 {
		next := slices.MinFunc(modes, order)
		best = append(best, next)
		from := profile[next]
		modes = slices.DeleteFunc(modes, func(m reduce.Mode) bool { return profile[m].R > worthALevel*from.R })
		price := func(m reduce.Mode) float64 { return (profile[m].P - from.P) / (from.R - profile[m].R) }
		order = func(a, b reduce.Mode) int { return cmp.Compare(price(a), price(b)) }
	}
	return best
}

// levels returns the modes that a segment may take, in order of cost, each with the queue that it needs. They let
// the queue correct the choice of mode, segment by segment. A profile can be far off for some content, but a queue
// that grows always means that the cores have time to spare, and one that shrinks means that they do not.
func (c *Controller) levels(
	chosen reduce.Mode, stage Stage, bandwidth float64, segmentSize int64,
) (levels []reduce.Rung) {
	// A queue says nothing while the link may be a fast one, since that would empty it in a moment.
	if c.probing || c.link.isLocalNetwork() {
		return nil
	}
	modes := c.frontiers[chosen.Delta]
	if len(modes) > 0 && !slices.Contains(modes, chosen) {
		modes = slices.SortedFunc(slices.Values(append([]reduce.Mode{chosen}, modes...)), c.profile.byCPU)
	}
	drain := bandwidth
	if c.link.rampingUp && c.link.isDistant {
		drain = max(probeFactor*bandwidth, c.link.recent.capacity())
	}
	for _, mode := range modes {
		cost := c.cost(mode)
		// A decoder that falls behind also makes the queue grow.
		isDecodedInTime := headroom*1e9/cost.D >= c.throughput(chosen, bandwidth)
		isHeavier := cost.P > c.cost(chosen).P
		isTooSlow := isHeavier && c.throughput(mode, drain) < leastPace*c.throughput(chosen, drain)
		if !isDecodedInTime || isTooSlow {
			continue
		}
		if len(levels) == 0 || !isHeavier && c.isBetterLowest(mode, levels[0].Mode, stage, bandwidth) {
			levels = []reduce.Rung{{Mode: mode}}
			continue
		}
		seconds := float64(segmentSize) * cost.P / 1e9 / c.shareOfACore()
		levels = append(levels, reduce.Rung{Mode: mode, Queued: int64(queueMargin * seconds * drain)})
	}
	return levels
}

// isBetterLowest reports whether a mode is to replace a lighter one as the level for an empty queue.
func (c *Controller) isBetterLowest(mode, lighter reduce.Mode, stage Stage, bandwidth float64) bool {
	cost := c.cost(mode)
	fillsLink := c.coresFor(mode)*1e9/cost.P >= lowestLevelSpeed*bandwidth/cost.R
	// A paused guest waits while its last segment is packed, sent and unpacked, one after the other.
	return fillsLink && (stage != Ending || c.latency(mode, bandwidth) < c.latency(lighter, bandwidth))
}

// latency is in nanoseconds a new byte.
func (c *Controller) latency(mode reduce.Mode, bandwidth float64) float64 {
	cost := c.cost(mode)
	return cost.P/c.shareOfACore() + cost.R*1e9/bandwidth + cost.D
}
