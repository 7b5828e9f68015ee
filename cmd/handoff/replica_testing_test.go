package main

import (
	"testing"
	"time"
)

func TestAPointIsNamedInLocalTime(t *testing.T) {
	now := time.Date(2026, 12, 21, 3, 0, 0, 0, time.FixedZone("", 2*60*60))
	for text, want := range map[string]string{
		"2026-12-20 09:15:02":  "2026-12-20T07:15:02Z",
		"2026-12-20 09:15":     "2026-12-20T07:15:00Z",
		"2026-12-20T09:15:02Z": "2026-12-20T09:15:02Z",
		"02:30":                "2026-12-21T00:30:00Z",
		"23:30:05":             "2026-12-20T21:30:05Z",
	} {
		if at, err := parsePointTime(text, now); err != nil || at.UTC().Format(time.RFC3339) != want {
			t.Errorf("%q is %v, want %s: %v", text, at, want, err)
		}
	}
	for _, text := range []string{"yesterday", "25:00", "2026-12-20", "3"} {
		if at, err := parsePointTime(text, now); err == nil {
			t.Errorf("%q is %v", text, at)
		}
	}
}
