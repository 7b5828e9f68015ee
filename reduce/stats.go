package reduce

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"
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
	// Hinted is new blocks that were sent ahead. They count as History when written.
	Hinted int64
	// Found is the part of Literal and Hinted that asking spared, by its Holder.
	Found [holders]int64
	// Asked is what questions and their answers took on the wire, besides Sent.
	Asked int64
	// Repaired is blocks of the decoder's that had to be sent after all.
	Repaired int64
	// Sent is what went on the wire.
	Sent int64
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
		s.Segments + times*o.Segments, s.Bytes + times*o.Bytes, s.AfterDelta + times*o.AfterDelta, s.Packed + times*o.Packed,
		s.DeltaCPU + t*o.DeltaCPU, s.PackCPU + t*o.PackCPU, s.Wall + t*o.Wall, s.Decoded + times*o.Decoded, s.DecodeTime + t*o.DecodeTime,
		s.Stored + times*o.Stored,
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
		stats.Modes, stats.Hashing = maps.Clone(s.Modes), time.Duration(m.hashing.Load())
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

// onWire returns about what so many new bytes take there. It starts from a guess of a quarter.
func (m *meter) onWire(newBytes int) float64 {
	const guessed = 1 << 20
	var total ModeStats
	m.update(func(s *Stats) { total = s.Total() })
	return float64(newBytes) * float64(total.Packed+guessed/4) / float64(total.Bytes+guessed)
}

func (m *meter) countRecords(records []record, found [holders]int64) {
	m.update(func(s *Stats) {
		for holder, bytes := range found {
			s.Found[holder] += bytes
		}
		for _, r := range records {
			kind := &s.Literal
			switch {
			case r.hint:
				s.Hinted += r.length
				continue
			case r.op == opZero:
				kind = &s.Zero
			case r.op == opBase:
				kind = &s.Base
				s.FromBase[r.base] += r.length
			case r.op == opHistory:
				kind = &s.History
			}
			s.Input, *kind = s.Input+r.length, *kind+r.length
		}
	})
}
