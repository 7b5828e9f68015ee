package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func pauseCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "pause JOB|DOMAIN|BASE",
		Short: "Stop a job from sending, until it is resumed",
		Long: `Stop a move, a warming or a push from sending, until "handoff resume".

Run it on the host that sends. A move's migration ends, and its guest goes on running
here. The peer keeps what it has been sent in its cache. If the job had begun, the
guests that are queued behind it wait too.`,
		Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			return daemonClient().ChangeJob(control.JobChange{Key: args[0], Pauses: true})
		},
	}
}

func resumeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "resume JOB|DOMAIN|BASE",
		Short: "Go on with a job that is paused, or is waiting for its next try",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			return daemonClient().ChangeJob(control.JobChange{Key: args[0], Resumes: true})
		},
	}
}

func bandwidthCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "bandwidth JOB|DOMAIN|BASE RATE",
		Short:   "Give a job another bandwidth, in place of the configuration's",
		Example: "  handoff bandwidth web \"2 Mbit/s\"\n  handoff bandwidth web unlimited",
		Args:    cobra.ExactArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			limit, err := parseLimit(args[1])
			if err != nil {
				return fmt.Errorf("%w: %w", errUsage, err)
			}
			return daemonClient().ChangeJob(control.JobChange{Key: args[0], Limit: limit})
		},
	}
}
