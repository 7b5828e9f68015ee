package reduce

import "sync"

// Stats says where an encoder's bytes went. Input is the sum of the next four.
type Stats struct {
	Input   int64 `json:"input_bytes"`
	Zero    int64 `json:"zero_bytes"`
	Base    int64 `json:"base_bytes"`
	History int64 `json:"history_bytes"`
	Literal int64 `json:"literal_bytes"`
	// Repaired is the part of Base that had to be sent after all.
	Repaired int64 `json:"repaired_bytes"`
	// Sent is what went on the wire.
	Sent int64 `json:"sent_bytes"`
}

type meter struct {
	mu    sync.Mutex
	stats Stats
}

func (m *meter) read() Stats {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.stats
}

func (m *meter) update(change func(*Stats)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change(&m.stats)
}

func (m *meter) countRecords(records []record) {
	m.update(func(s *Stats) {
		for _, r := range records {
			s.Input += r.length
			switch r.op {
			case opZero:
				s.Zero += r.length
			case opBase:
				s.Base += r.length
			case opHistory:
				s.History += r.length
			default:
				s.Literal += r.length
			}
		}
	})
}
