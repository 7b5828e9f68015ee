package main

import (
	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func abortCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "abort HANDOFF|JOB|DOMAIN|BASE",
		Short: "End a handoff or a job, and leave its guest at the source",
		Long: `End a handoff or a job, and leave its guest at the source. It works on either host.
A job that is aborted is not tried again.

It does what "virsh domjobabort" does, and also reaches a handoff that is still
being prepared, or is finishing. libvirt does not pass on an abort at those times.`,
		Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			return daemonClient().Abort(control.AbortCall{Handoff: args[0]})
		},
	}
}
