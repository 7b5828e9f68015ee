package lab

import (
	"cmp"
	"fmt"
	"time"
)

// isShaped reports whether the kernel's tbf sets the rate, in place of the forwarder.
func (s Shape) isShaped() bool { return s.Burst > 0 && !s.Policed }

// setShaper puts a tbf on a host's end of the link, or takes it away.
func (l *Link) setShaper(h *Host, shape Shape) error {
	args := []string{"qdisc", "delete", "dev", l.device, "root"}
	if shape.isShaped() {
		args = []string{
			"qdisc", "replace", "dev", l.device, "root", "tbf",
			"rate", fmt.Sprint(shape.Rate), "burst", fmt.Sprint(shape.Burst),
			"latency", cmp.Or(shape.Buffer, routerBuffer).String(),
		}
	}
	_, err := h.Run("tc", args...)
	return err
}

// A policer is a token bucket with no queue. The kernel here may lack tc's.
type policer struct {
	tokens   float64 // bytes
	filledAt time.Time
}

func (p *policer) admits(shape Shape, size int, now time.Time) bool {
	earned := now.Sub(p.filledAt).Seconds() * float64(shape.Rate) / 8
	p.tokens = min(p.tokens+earned, float64(shape.Burst))
	p.filledAt = now
	if p.tokens < float64(size) {
		return false
	}
	p.tokens -= float64(size)
	return true
}
