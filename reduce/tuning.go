package reduce

// Tuning is how segments are made.
type Tuning struct {
	Mode Mode
	// SegmentSize counts new bytes, before compression.
	SegmentSize int64
	// Queue is how many compressed bytes may wait for the wire, before no more are made.
	Queue int64
	// Ladder, if there is one, replaces Mode's codec with that of the highest rung that the
	// queue reaches when a segment gets its core. It starts with the lightest.
	Ladder []Rung
}

// A Rung is a mode for which there is time, if so many compressed bytes wait for the wire.
type Rung struct {
	Mode   Mode
	Queued int64
}

// climb keeps the segment's delta, as only a Similar one has looked for blocks like its own.
func (t *Tuning) climb(mode Mode, queued int64) Mode {
	for _, rung := range t.Ladder {
		if rung.Mode.Delta == mode.Delta && queued >= rung.Queued {
			mode = rung.Mode
		}
	}
	return mode
}
