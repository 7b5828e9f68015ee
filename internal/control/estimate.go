package control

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
}
