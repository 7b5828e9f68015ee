package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/control"
	"handoff/internal/lab"
)

// The time left is right if it is within either of these of the truth.
const (
	rightShare   = 0.25
	rightSeconds = 5
)

func progressCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:       "progress [WORKLOAD]...",
		Short:     "Compare a move's time left, and its dry run, with the truth",
		Args:      cobra.OnlyValidArgs,
		ValidArgs: workloads,
	}
	mbit := cmd.Flags().Int("mbit", 10, "the link's rate")
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		if len(names) == 0 {
			names = workloads
		}
		return withBench(cmd.Context(), lab.Options{}, func(b *bench) { b.measureProgress(names, link(*mbit)) })
	}
	return cmd
}

// A prediction is the time left that `handoff status` gave, or 0. Both are in seconds.
type prediction struct{ at, left float64 }

func (b *bench) measureProgress(names []string, on setting) {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "workload\ttime, s\tdry run, s\tMB\tdry run, MB\tright times left\tworst error, s")
	var total, planned float64
	for _, name := range names {
		var predictions []prediction
		mover := contender{name: "handoff move", isOurs: true}
		mover.move = func(b *bench, s snapshot, limit time.Duration, _ func(result)) result {
			return b.planAndMove(s, limit, func(p prediction) { predictions = append(predictions, p) })
		}
		r := b.run(trial{workload: name, setting: on, contender: mover}, 20*time.Minute)
		took := r.Time.Seconds()
		right, judged, worst := judge(predictions, took)
		fmt.Fprintf(table, "%s\t%.1f\t%.1f\t%.1f\t%.1f\t%d of %d\t%+.1f\n",
			name, took, r.Estimate.Seconds, float64(r.Bytes)/1e6, float64(r.Estimate.Bytes)/1e6, right, judged, worst)
		total += took
		planned += r.Estimate.Seconds
	}
	fmt.Fprintf(table, "all\t%.1f\t%.1f\t\t\t\t\n", total, planned)
	b.must(table.Flush())
}

// planAndMove asks for the time left once a second.
func (b *bench) planAndMove(s snapshot, limit time.Duration, note func(prediction)) result {
	var plan []struct {
		Estimate control.Estimate `json:"estimate"`
	}
	b.must(json.Unmarshal([]byte(b.sh(b.A, `handoff move guest b --dry-run --json`)), &plan))
	ask := func(sofar result) {
		var status control.Status
		b.must(json.Unmarshal([]byte(b.sh(b.A, `handoff status --json`)), &status))
		p := prediction{at: sofar.Time.Seconds()}
		if len(status.Handoffs) > 0 {
			p.left = status.Handoffs[0].SecondsLeft
		}
		note(p)
	}
	abort := func() { b.sh(b.A, `handoff abort guest`) }
	r := b.observe(s.Guest, b.A, limit, ask, abort, func() error {
		_, err := b.A.Run("handoff", "move", "guest", "b")
		return err
	})
	b.sh(b.B, `virsh undefine guest 2>/dev/null || true`)
	r.Estimate = &plan[0].Estimate
	return r
}

// judge leaves out the first fifth of a move. A time that was not given counts as wrong.
func judge(predictions []prediction, took float64) (right, judged int, worst float64) {
	for _, p := range predictions {
		truth := took - p.at
		fmt.Fprintf(os.Stderr, "%.0f:%.0f ", truth, p.left)
		if p.at < took/5 {
			continue
		}
		judged++
		miss := p.left - truth
		if p.left > 0 && math.Abs(miss) <= max(rightShare*truth, rightSeconds) {
			right++
		}
		if math.Abs(miss) > math.Abs(worst) {
			worst = miss
		}
	}
	fmt.Fprintln(os.Stderr)
	return right, judged, worst
}
