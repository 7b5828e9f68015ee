package reduce

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"handoff/reduce/internal/format"
	"handoff/reduce/internal/lookup"
)

// Stats says where an encoder's bytes went. Input is the sum of the next four.
type Stats struct {
	Input   int64
	Zero    int64
	Base    int64
	History int64
	Literal int64
	// FromBase is each base's part of Base.
	FromBase [MaxBases]int64
	// Hinted is new blocks that were read ahead. They count as History when written.
	Hinted int64
	// Found is the part of Literal and Hinted that lookups saved, by the kind of dedup source.
	Found [lookup.SourceKinds]int64
	// Asked is what queries and their replies took on the wire, besides Sent.
	Asked int64
	// Repaired is blocks of the decoder's that had to be sent after all.
	Repaired int64
	// Sent is what went on the wire.
	Sent int64
	// Confirmed is the part of Sent that the decoder has verified.
	Confirmed int64
	// Syncs counts the waits for the decoder in Sync.
	Syncs int64
	// Hashing is the time that writers spent hashing and looking blocks up.
	Hashing time.Duration
	Modes   map[Mode]ModeStats
}

// ModeStats is the work done in one mode, on the new bytes that deduplication left.
type ModeStats struct {
	Segments                  int64
	Bytes, AfterDelta, Packed int64
	DeltaCPU, PackCPU         time.Duration
	// Wall is longer than the CPU time by however much other programs had the core.
	Wall time.Duration
	// Decoded is the part of Bytes that the decoder has done, in DecodeTime.
	Decoded    int64
	DecodeTime time.Duration
	// Stored is the part of Packed that looked like noise, and so was not compressed.
	Stored int64
}

// Plus returns the sum of s and so many times o.
func (s ModeStats) Plus(times int64, o ModeStats) ModeStats {
	t := time.Duration(times)
	return ModeStats{
		Segments:   s.Segments + times*o.Segments,
		Bytes:      s.Bytes + times*o.Bytes,
		AfterDelta: s.AfterDelta + times*o.AfterDelta,
		Packed:     s.Packed + times*o.Packed,
		DeltaCPU:   s.DeltaCPU + t*o.DeltaCPU,
		PackCPU:    s.PackCPU + t*o.PackCPU,
		Wall:       s.Wall + t*o.Wall,
		Decoded:    s.Decoded + times*o.Decoded,
		DecodeTime: s.DecodeTime + t*o.DecodeTime,
		Stored:     s.Stored + times*o.Stored,
	}
}

// Total sums the work of all modes.
func (s Stats) Total() (total ModeStats) {
	for _, mode := range s.Modes {
		total = total.Plus(1, mode)
	}
	return total
}

type meter struct {
	hashing atomic.Int64

	mu    sync.Mutex
	stats Stats
}

func (m *meter) read() (stats Stats) {
	m.update(func(s *Stats) {
		stats = *s
		stats.Modes = maps.Clone(s.Modes)
		stats.Hashing = time.Duration(m.hashing.Load())
	})
	return stats
}

func (m *meter) update(change func(*Stats)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change(&m.stats)
}

func (m *meter) addCost(mode Mode, cost ModeStats) {
	m.update(func(s *Stats) {
		if s.Modes == nil {
			s.Modes = map[Mode]ModeStats{}
		}
		s.Modes[mode] = s.Modes[mode].Plus(1, cost)
	})
}

// onWire returns about what so many new bytes take on the wire. It starts from a guess of a quarter.
func (m *meter) onWire(newBytes int) float64 {
	const guessed = 1 << 20
	var total ModeStats
	m.update(func(s *Stats) { total = s.Total() })
	return float64(newBytes) * float64(total.Packed+guessed/4) / float64(total.Bytes+guessed)
}

func (m *meter) countExtents(extents []format.Extent, found [lookup.SourceKinds]int64) {
	m.update(func(s *Stats) {
		for sourceKind, bytes := range found {
			s.Found[sourceKind] += bytes
		}
		for _, r := range extents {
			kind := &s.Literal
			switch {
			case r.IsReadAhead:
				s.Hinted += r.Length
				continue
			case r.Op == format.OpZero:
				kind = &s.Zero
			case r.Op == format.OpBase:
				kind = &s.Base
				s.FromBase[r.Base] += r.Length
			case r.Op == format.OpHistory:
				kind = &s.History
			}
			s.Input += r.Length
			*kind += r.Length
		}
	})
}
