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
// settle on. The bandwidth is in bytes a second. It uses the controller up.
func (c *Controller) Forecast(tried reduce.Mode, work reduce.ModeStats, bandwidth float64) Forecast {
	c.learnCosts(Sample{}, Sample{Work: map[reduce.Mode]reduce.ModeStats{tried: work}})
	if c.wall > 0 {
		c.available *= min(1, c.cpu/c.wall)
	}
	best := c.best(bandwidth)
	seconds := float64(work.Bytes) / c.throughput(best, bandwidth)
	return Forecast{Mode: best, Shrink: c.cost(best).R / c.cost(tried).R, Time: time.Duration(seconds * float64(time.Second))}
}
