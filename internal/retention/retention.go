// Package retention decides which of a replica's recovery points are kept.
package retention

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// MostPoints bounds a policy, and so the length of a backing chain.
const MostPoints = 64

// A Policy keeps the latest points, the first of each of the latest hours, and the first of each of the latest days.
type Policy struct {
	Last  int `json:"last"`
	Hours int `json:"hours,omitempty"`
	Days  int `json:"days,omitempty"`
}

// Default is what a replica keeps unless an operator says otherwise.
func Default() Policy { return Policy{Last: 12} }

// Parse reads a policy such as "12,24h,7d". The newest point is always kept.
func Parse(text string) (Policy, error) {
	var p Policy
	for part := range strings.SplitSeq(text, ",") {
		field, number := &p.Last, part
		if hours, isHours := strings.CutSuffix(part, "h"); isHours {
			field, number = &p.Hours, hours
		} else if days, isDays := strings.CutSuffix(part, "d"); isDays {
			field, number = &p.Days, days
		}
		count, err := strconv.ParseUint(number, 10, 16)
		if err != nil || count == 0 || *field != 0 {
			return p, fmt.Errorf(`%q does not say which points to keep; "12,24h,7d" keeps the last 12, `+
				"one an hour for a day, and one a day for a week", text)
		}
		*field = int(count)
	}
	p.Last = max(p.Last, 1)
	return p, p.Check()
}

// Check fails for a policy that keeps no point, or too many.
func (p Policy) Check() error {
	if p.Last < 1 || min(p.Hours, p.Days) < 0 {
		return errors.New("the newest point must be kept")
	}
	if max(p.Last, p.Hours, p.Days) > MostPoints || p.Last+p.Hours+p.Days > MostPoints {
		return fmt.Errorf("%s would keep more than %d points", p, MostPoints)
	}
	return nil
}

func (p Policy) String() string {
	text := strconv.Itoa(p.Last)
	if p.Hours > 0 {
		text += fmt.Sprintf(",%dh", p.Hours)
	}
	if p.Days > 0 {
		text += fmt.Sprintf(",%dd", p.Days)
	}
	return text
}

// With returns the policy that keeps all that either does.
func (p Policy) With(other Policy) Policy {
	return Policy{max(p.Last, other.Last), max(p.Hours, other.Hours), max(p.Days, other.Days)}
}

// Keeps takes the points' times, oldest first, and says of each whether it stays.
//
// Only hours and days that have a point are counted, so that an outage or a wrong clock expires nothing. The first
// point of each is the one that stays, so that no number of later rounds can replace it.
func (p Policy) Keeps(times []time.Time) []bool {
	stays := make([]bool, len(times))
	for i := max(0, len(times)-p.Last); i < len(times); i++ {
		stays[i] = true
	}
	for period, count := range map[time.Duration]int{time.Hour: p.Hours, 24 * time.Hour: p.Days} {
		for i := len(times) - 1; i >= 0 && count > 0; i-- {
			if i == 0 || !times[i].Truncate(period).Equal(times[i-1].Truncate(period)) {
				stays[i] = true
				count--
			}
		}
	}
	return stays
}
