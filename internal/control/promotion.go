package control

import "time"

// A PromotionOrder is what `handoff replica promote` asks for one guest.
type PromotionOrder struct {
	// Key is that of its replica.
	Key string `json:"key"`
	// At is a time that the point must not be later than.
	At time.Time `json:"at"`
	// IsCheck changes nothing, and IsForced overrides the guest's owner.
	IsCheck   bool `json:"check,omitempty"`
	IsForced  bool `json:"force,omitempty"`
	StaysDown bool `json:"no_start,omitempty"`
	// With and Without name disks that are not replicated. With has a path for each, or "" for its own.
	With    map[string]string `json:"with,omitempty"`
	Without []string          `json:"without,omitempty"`
}

// A Promotion is what has come of an order, or would.
type Promotion struct {
	Domain string `json:"domain"`
	// Peer is the host that had the guest. Silence is why that has not answered, or "" if it has.
	Peer    string `json:"peer"`
	Silence string `json:"silence,omitempty"`
	// Point is the point's instant, and Confirmed the latest at which the guest was still the same.
	Point     time.Time `json:"point"`
	Confirmed time.Time `json:"confirmed"`
	// Kept is the ID that the replica goes by afterwards.
	Kept string `json:"kept"`
	// Problem is why the promoted guest has not started.
	Problem  string   `json:"problem,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// A Choice is an operator's, between two copies of a guest.
type Choice struct {
	// Peer has the copy that is kept, or is "" for this host.
	Peer string `json:"peer,omitempty"`
	// IsForced keeps this host's copy even if the other host does not answer.
	IsForced bool `json:"force,omitempty"`
}
