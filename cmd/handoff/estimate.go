package main

import (
	"fmt"
	"io"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func estimateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "estimate " + selectionUsage,
		Short: "Predict a handoff's bytes, time and downtime",
		Long: "Predict a handoff's bytes, time and downtime. " +
			"For each guest it fills the link with random data for three seconds, and reduces the guest without sending it.",
	}
	selected := newSelection(cmd)
	addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := newPeerClient(cmd, selected.peer())
		if err != nil {
			return err
		}
		guests, err := selected.find(true)
		if err != nil {
			return err
		}
		estimates := []control.Estimate{}
		for _, guest := range guests {
			estimate, err := client.EstimateMove(cmd.Context(), guest.Name)
			if err != nil {
				return err
			}
			estimates = append(estimates, estimate)
		}
		if selected.isSingle() {
			return show(cmd, estimates[0], printEstimate)
		}
		return show(cmd, estimates, printEstimates)
	}
	return cmd
}

func printEstimates(w io.Writer, estimates []control.Estimate) {
	var total control.Estimate
	for _, e := range estimates {
		row(w, "Domain", e.Domain)
		printEstimate(w, e)
		row(w)
		total.Bytes += e.Bytes
		total.Seconds += e.Seconds
	}
	printTotal(w, len(estimates), total)
}

func printTotal(w io.Writer, guests int, total control.Estimate) {
	row(w, fmt.Sprintf("In all: %s, about %s, and about %s one after the other.",
		english.Plural(guests, "guest", "guests"), size(total.Bytes), span(total.Seconds)))
}

func printEstimate(w io.Writer, e control.Estimate) {
	row(w, "Time", fmt.Sprintf("about %.0f s, paused for about %.1f s", e.Seconds, e.DowntimeSeconds))
	row(w, "To send", "about "+size(e.Bytes)+", in "+e.Mode)
	row(w, "Link", fmt.Sprintf("%s, with a round trip of %.0f ms", rate(e.Bandwidth), 1e3*e.RoundTripSeconds))
	if e.Advice != nil {
		row(w, "Advice", e.Advice.String())
	}
	if e.Warning != "" {
		row(w, "Warning", e.Warning)
	}
}
