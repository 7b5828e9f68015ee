// Package bandwidth reads the limits that an operator sets on sending: rates, and rates by the time of the week.
package bandwidth

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/dustin/go-humanize"
)

// A Rate is written like "10mbit", "10 Mbps" or "2 MiB/s". Zero is unlimited.
type Rate struct{ BytesPerSecond int64 }

// rateForm matches a number, a prefix and a unit.
var rateForm = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?)((?i:[kmg]i?)?)` +
	`((?i:bits?(?:/s|ps)?)|b(?:/s|ps)|B/s|(?i:bytes?/s))$`)

// leastRate keeps a frame of bulk data from holding up a heartbeat.
const leastRate = 128_000 / 8

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Rate) UnmarshalText(text []byte) error {
	*r = Rate{}
	joined := strings.Join(strings.Fields(string(text)), "")
	if strings.EqualFold(joined, "unlimited") || joined == "0" {
		return nil
	}
	parts := rateForm.FindStringSubmatch(joined)
	// People write "mb/s" for bytes, and tc takes "mbps" for bytes too.
	if parts == nil || parts[2] == "m" && (parts[3] == "b/s" || parts[3] == "bps") {
		return fmt.Errorf(`%q is not a clear rate; write bits as "10 Mbit/s" or "10 Mbps", `+
			`bytes as "10 MB/s" or "10 MiB/s", or "unlimited"`, text)
	}
	amount, err := humanize.ParseBytes(parts[1] + parts[2] + "B")
	if parts[3] != "B/s" && !strings.HasPrefix(strings.ToLower(parts[3]), "byte") {
		amount /= 8
	}
	r.BytesPerSecond = int64(amount)
	if err != nil || r.BytesPerSecond < leastRate {
		return fmt.Errorf("%q is out of range; the least is 128 kbit/s", text)
	}
	return nil
}
