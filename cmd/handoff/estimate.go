package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func estimateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "estimate DOMAIN PEER",
		Short: "Predict a handoff's bytes, time and downtime",
		Long: "Predict a handoff's bytes, time and downtime. " +
			"It fills the link with random data for three seconds, and reduces the running guest without sending it.",
		Args: cobra.ExactArgs(2),
	}
	return listing(cmd, func() (control.Estimate, error) {
		client, err := newPeerClient(cmd, cmd.Flags().Arg(1))
		if err != nil {
			return control.Estimate{}, err
		}
		return client.Estimate(cmd.Context(), cmd.Flags().Arg(0))
	}, printEstimate)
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
