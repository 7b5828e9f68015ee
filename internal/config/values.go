package config

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"handoff/adapt"
	"handoff/reduce"
)

// A Duration is written like "90s", "5m" or "7d".
type Duration struct{ time.Duration }

// Description implements configfile.Described.
func (Duration) Description() string { return `a length of time in quotes, such as "90s" or "5m"` }

const day = 24 * time.Hour

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	d.Duration, err = time.ParseDuration(normalize(text))
	if count, inDays := strings.CutSuffix(normalize(text), "d"); inDays {
		var days uint64
		days, err = strconv.ParseUint(count, 10, 16)
		d.Duration = time.Duration(days) * day
	}
	if err != nil || d.Duration < 0 {
		return fmt.Errorf(`%q is not a length of time, such as "500ms", "90s", "5m" or "7d"`, text)
	}
	return nil
}

// A Size is written like "512MiB" or "2 GB".
type Size struct{ Bytes int64 }

// Description implements configfile.Described.
func (Size) Description() string { return `a size in quotes, such as "8 GiB"` }

var sizeForm = regexp.MustCompile(`^(0|[0-9]+(\.[0-9]+)?([kmgt]i?)?b)$`)

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error {
	amount, err := humanize.ParseBytes(normalize(text))
	s.Bytes = int64(amount)
	if err != nil || s.Bytes < 0 || !sizeForm.MatchString(normalize(text)) {
		return fmt.Errorf(`%q is not a clear size; write powers of 1024 as "512 MiB" or "8 GiB", `+
			`powers of 1000 as "500 MB" or "8 GB", or "0"`, text)
	}
	return nil
}

// normalize returns text in lower case, without any spaces.
func normalize(text []byte) string {
	return strings.ToLower(strings.Join(strings.Fields(string(text)), ""))
}

// A Mode is "auto", "paper", or the name of a mode to pin.
type Mode struct{ adapt.Policy }

// Description implements configfile.Described.
func (Mode) Description() string { return `a mode in quotes, such as "auto" or "zstd-2"` }

// UnmarshalText implements encoding.TextUnmarshaler.
func (m *Mode) UnmarshalText(text []byte) error {
	m.Policy = adapt.Policy{Paper: normalize(text) == "paper"}
	if m.Paper || normalize(text) == "auto" {
		return nil
	}
	mode, err := reduce.ParseMode(string(text))
	m.Pinned = &mode
	if err != nil {
		return fmt.Errorf(`%w. Or write "auto" or "paper"`, err)
	}
	return nil
}
