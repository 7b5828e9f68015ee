package adapt

import "handoff/reduce"

// The peer's time for a segment has two parts. Unpacking depends on the codec, and checking and storing the
// blocks does not. The times of one codec cannot tell a slow CPU from a slow disk, and taking a disk for a CPU
// would rule out the heavy codecs for good. So a codec is first assumed to have only the same excess over its
// profile as the others, and is then judged by its own times.

// decodingSums decay with time.
type decodingSums struct{ measured, expected, bytes float64 }

func (s decodingSums) scale(listed float64) float64 { return listed * s.measured / s.expected }

// decodingCosts are the sums of each codec that the peer has decoded.
type decodingCosts map[reduce.Codec]decodingSums

func (d decodingCosts) decay(keep float64) {
	for codec, sums := range d {
		d[codec] = decodingSums{keep * sums.measured, keep * sums.expected, keep * sums.bytes}
	}
}

func (d decodingCosts) add(codec reduce.Codec, listed float64, work reduce.ModeStats) {
	sums := d[codec]
	sums.measured += float64(work.DecodeTime)
	sums.expected += listed * float64(work.Decoded)
	sums.bytes += float64(work.Decoded)
	d[codec] = sums
}

// of returns nanoseconds a byte, for a mode of this codec that has this cost in the profile.
func (d decodingCosts) of(codec reduce.Codec, listed float64) float64 {
	var all decodingSums
	for _, sums := range d {
		all.measured += sums.measured
		all.expected += sums.expected
		all.bytes += sums.bytes
	}
	if all.measured == 0 || all.expected == 0 {
		return listed
	}
	// A codec's own times may be from when the peer was busier, so those of all codecs bound them.
	scaled := all.scale(listed)
	if own := d[codec]; own.measured > 0 && own.expected > 0 {
		return min(scaled, own.scale(listed))
	}
	excess := max(0, all.measured-all.expected) / all.bytes
	return min(scaled, listed+excess)
}
