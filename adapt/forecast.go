package adapt

import (
	"time"

	"handoff/reduce"
)

// A Forecast is how some new bytes would go over a link.
type Forecast struct {
	Mode reduce.Mode
	// Shrink is their size in Mode, over their size in the mode that was tried.
	Shrink float64
	Time   time.Duration
}

// Forecast scales work that was done in one mode to the mode that the controller would
// settle on. The bandwidth is in bytes a second. The controller cannot be used afterwards.
func (c *Controller) Forecast(tried reduce.Mode, work reduce.ModeStats, bandwidth float64) Forecast {
	c.learnCosts(Sample{}, Sample{Work: map[reduce.Mode]reduce.ModeStats{tried: work}})
	if c.wall > 0 {
		c.available *= min(1, c.cpu/c.wall)
	}
	best := c.best(bandwidth)
	// Noise has the same size in every mode.
	noise := float64(work.Stored) / float64(max(work.Packed, 1))
	shrink := noise + (1-noise)*c.cost(best).R/c.cost(tried).R
	seconds := max(float64(work.Bytes)/c.throughput(best, bandwidth), shrink*float64(work.Packed)/bandwidth)
	return Forecast{Mode: best, Shrink: shrink, Time: time.Duration(seconds * float64(time.Second))}
}
