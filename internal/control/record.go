package control

import (
	"path/filepath"
	"time"
)

// A Record is the report of one handoff, as its source saw it. Package migrate exports it by this name.
// P is in nanoseconds a byte, R is output over input, and bandwidth is in bits a second.
type Record struct {
	ID       string    `json:"id"`
	Domain   string    `json:"domain"`
	UUID     string    `json:"uuid"`
	Peer     string    `json:"peer"`
	Started  time.Time `json:"started"`
	Moved    bool      `json:"moved"`
	Error    string    `json:"error,omitempty"`
	Warnings []string  `json:"warnings,omitempty"`
	// Both times end when the source hears that the destination has acted.
	Seconds         float64 `json:"seconds"`
	DowntimeSeconds float64 `json:"downtime_seconds"`

	// LastChanges is what was reduced after the guest stopped, in bytes on the link.
	LastChanges int64 `json:"last_changes"`
	// PauseBytes is that and what was still on its way. With PauseRoundTrips, it is the link's part of the downtime.
	PauseBytes      int64 `json:"pause_bytes,omitempty"`
	PauseRoundTrips int64 `json:"pause_round_trips,omitempty"`

	// Phases follow on from each other, and add up to Seconds.
	Phases []PhaseTime `json:"phases,omitempty"`

	Advice *Advice `json:"advice,omitempty"`

	Passes int64     `json:"passes"`
	Bytes  Bytes     `json:"bytes"`
	Stages []Stage   `json:"stages"`
	Modes  []ModeUse `json:"modes"`
	Trace  []Moment  `json:"trace"`
}

// FormatVersion implements durable.Versioned.
func (Record) FormatVersion() int { return 1 }

// RecordPath returns where the record of this name is kept. Names sort by time.
func RecordPath(stateDir, name string) string {
	return filepath.Join(stateDir, "reports", name+".json")
}

// Bytes is what came in, what each stage saved, and what went out.
type Bytes struct {
	Input int64 `json:"input"`
	// ReadAhead came in besides Input. Those blocks count in History if QEMU later sent them unchanged.
	ReadAhead int64 `json:"read_ahead"`

	Zero        int64 `json:"saved_by_zero"`
	Base        int64 `json:"saved_by_base"`
	Cache       int64 `json:"saved_by_cache"`
	Group       int64 `json:"saved_by_group"`
	History     int64 `json:"saved_by_history"`
	Delta       int64 `json:"saved_by_delta"`
	Compression int64 `json:"saved_by_compression"`

	Repaired int64 `json:"repaired"`
	Sent     int64 `json:"sent"`
	// Asked is the queries and replies of lookups, besides Sent.
	Asked int64 `json:"asked"`
}

// A Saving is what one stage kept off the link.
type Saving struct {
	Stage string
	// Words follow an amount, as in "5 MB of zeroes".
	Words string
	Bytes int64
}

// Savings lists the stages in their order.
func (b Bytes) Savings() []Saving {
	return []Saving{
		{"zero", "of zeroes", b.Zero}, {"base", "in bases", b.Base}, {"cache", "in the peer's cache", b.Cache},
		{"group", "in the guest's group", b.Group},
		{"history", "sent before", b.History}, {"delta", "by deltas", b.Delta},
		{"compression", "by compression", b.Compression},
	}
}

// A PhaseTime is how long one part of a handoff took.
type PhaseTime struct {
	Name    string  `json:"name"`
	Seconds float64 `json:"seconds"`
}

// A Stage is one step of the reducer, over the whole handoff.
type Stage struct {
	Name    string  `json:"name"`
	Seconds float64 `json:"seconds"`
	P       float64 `json:"p"`
	R       float64 `json:"r"`
}

// A ModeUse is the new bytes that went in one mode.
type ModeUse struct {
	Mode  string  `json:"mode"`
	Bytes int64   `json:"bytes"`
	P     float64 `json:"p"`
	R     float64 `json:"r"`
}

// A Moment is the totals up to some time, and what the controller then believed.
type Moment struct {
	Seconds    float64 `json:"seconds"`
	InputBytes int64   `json:"input_bytes"`
	// DataBytes is InputBytes without holes and zeroes.
	DataBytes       int64   `json:"data_bytes,omitempty"`
	SentBytes       int64   `json:"sent_bytes"`
	LinkBusySeconds float64 `json:"link_busy_seconds"`
	// Mode is the one in which the most new data had lately gone.
	Mode      string  `json:"mode"`
	Bandwidth float64 `json:"bandwidth"`
	Cores     float64 `json:"cores"`
	P         float64 `json:"p"`
	R         float64 `json:"r"`

	// These are the rest of what the controller was told; see adapt.Sample.
	BurstBandwidth float64 `json:"burst_bandwidth,omitempty"`
	LinkStarved    bool    `json:"link_starved,omitempty"`
	Backlogged     bool    `json:"backlogged,omitempty"`
	IdleCPUSeconds float64 `json:"idle_cpu_seconds,omitempty"`
}
