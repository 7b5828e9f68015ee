package pipeline

import "handoff/reduce"

// A modeTally follows the modes that segments really have. The length of the queue may give them other
// codecs than the controller chose.
type modeTally struct {
	before map[reduce.Mode]reduce.ModeStats
	last   reduce.Mode
}

// busiest returns the mode of the most new data since the last call that saw any.
func (t *modeTally) busiest(totals map[reduce.Mode]reduce.ModeStats, chosen reduce.Mode) reduce.Mode {
	if len(totals) == 0 {
		t.last = chosen
	}
	var most int64
	for mode, total := range totals {
		if added := total.Bytes - t.before[mode].Bytes; added > most {
			t.last, most = mode, added
		}
	}
	t.before = totals
	return t.last
}
