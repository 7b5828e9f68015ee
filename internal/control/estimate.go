package control

import (
	"fmt"

	"github.com/dustin/go-humanize"
)

// An Estimate is what a handoff would take, if it began now.
type Estimate struct {
	Domain          string  `json:"domain"`
	Peer            string  `json:"peer"`
	Bytes           int64   `json:"bytes"`
	Seconds         float64 `json:"seconds"`
	DowntimeSeconds float64 `json:"downtime_seconds"`

	Mode             string  `json:"mode"`
	Bandwidth        float64 `json:"bandwidth"` // bits a second
	RoundTripSeconds float64 `json:"round_trip_seconds"`
	Warning          string  `json:"warning,omitempty"`
	Advice           *Advice `json:"advice,omitempty"`
}

// Advice is the one step that would keep most off the link.
type Advice struct {
	Step string `json:"step"`
	// Bytes is about what it would save, or with IsUpperBound the most that it could.
	Bytes        int64 `json:"bytes"`
	IsUpperBound bool  `json:"at_most"`
}

func (a Advice) String() string {
	amount := "about"
	if a.IsUpperBound {
		amount = "up to"
	}
	return fmt.Sprintf("To save %s %s, %s.", amount, humanize.Bytes(uint64(max(a.Bytes, 0))), a.Step)
}
