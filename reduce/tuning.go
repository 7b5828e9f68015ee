package reduce

// Tuning is how segments are made.
type Tuning struct {
	Mode Mode
	// SegmentSize counts new bytes, before compression.
	SegmentSize int64
	// Queue is how many compressed bytes may wait for the wire, before no more are made.
	Queue int64
	// Compressors is how many segments may be packed at once, or 0 for one on each core.
	Compressors int
	// Decoders is how many segments in a TPAQ mode are to be unpacked at once. Each keeps the
	// others' blocks out of its dictionary.
	Decoders int
	// Ladder, if not empty, has levels in order of cost, the cheapest first. A segment then takes its codec from the
	// highest level that the queue has reached when the segment gets its core.
	Ladder []Rung
	// SkipHistory is for a link that is not the limit. New blocks then join neither end's history,
	// nor the decoder's cache. With SkipBases too, they are not even hashed one by one.
	SkipHistory, SkipBases bool
}

func (t *Tuning) hashesBlocks() bool { return !t.SkipHistory || !t.SkipBases }

// takesPatches is false where patches would save nothing, or be in the way of another delta.
func (t *Tuning) takesPatches() bool { return !t.SkipHistory && t.Mode.takesPatches() }

// A Rung is one level: a mode for which there is time, if so many compressed bytes wait for the wire.
type Rung struct {
	Mode   Mode
	Queued int64
}

// levelFor keeps the segment's delta, as only a Similar one has looked for blocks like its own.
func (t *Tuning) levelFor(mode Mode, queued int64) Mode {
	for _, level := range t.Ladder {
		if level.Mode.Delta == mode.Delta && queued >= level.Queued {
			mode = level.Mode
		}
	}
	return mode
}
