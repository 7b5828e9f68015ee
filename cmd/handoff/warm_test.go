package main

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"handoff/migrate"
)

func TestStandbyOutlastsFailures(t *testing.T) {
	down, gone := errors.New("the link is down"), migrate.ErrNotRunning
	for name, c := range map[string]struct {
		// The command is interrupted in the pass after these.
		results []error
		// refreshes says of each pass whether it was capped as one.
		refreshes []bool
		fails     bool
	}{
		"of the first pass": {
			[]error{down, down, nil, down, gone}, []bool{false, false, false, true, true}, false,
		},
		"until the guest leaves":        {[]error{down, gone}, []bool{false, false}, false},
		"but needs a guest":             {[]error{gone}, []bool{false}, true},
		"until it is interrupted":       {[]error{nil, down}, []bool{false, true, true}, false},
		"and says if it was never warm": {[]error{down}, []bool{false, false}, true},
	} {
		ctx, interrupt := context.WithCancel(t.Context())
		var said strings.Builder
		cmd := &cobra.Command{}
		cmd.SetContext(ctx)
		cmd.SetOut(&said)
		cmd.SetErr(&said)
		var refreshes []bool
		err := keepWarm(cmd, "g", time.Millisecond, func(isRefresh bool) error {
			if ctx.Err() == nil {
				refreshes = append(refreshes, isRefresh)
			}
			if ctx.Err() != nil || len(refreshes) > len(c.results) {
				interrupt()
				return ctx.Err()
			}
			return c.results[len(refreshes)-1]
		})
		interrupt()
		isReported := strings.Contains(said.String(), down.Error())
		if (err != nil) != c.fails || !slices.Equal(refreshes, c.refreshes) ||
			isReported != slices.Contains(c.results, down) {
			t.Errorf("%s: %v, after passes %v, and it said %q", name, err, refreshes, said.String())
		}
	}
}
