package config

import (
	"fmt"
	"strings"
	"time"

	"handoff/reduce"
)

// A Duration is written like "90s" or "5m".
type Duration struct{ time.Duration }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	if d.Duration, err = time.ParseDuration(squeeze(text)); err != nil || d.Duration < 0 {
		return fmt.Errorf(`%q is not a length of time, such as "500ms", "90s" or "5m"`, text)
	}
	return nil
}

func squeeze(text []byte) string {
	return strings.ToLower(strings.Join(strings.Fields(string(text)), ""))
}

// A Mode is "auto", or the name of a mode to pin.
type Mode struct{ Pinned *reduce.Mode }

// UnmarshalText implements encoding.TextUnmarshaler.
func (m *Mode) UnmarshalText(text []byte) error {
	if *m = (Mode{}); squeeze(text) == "auto" {
		return nil
	}
	mode, err := reduce.ParseMode(string(text))
	m.Pinned = &mode
	return err
}
