package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/release"
)

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version of Handoff",
		Args:  cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			fmt.Fprintln(cmd.OutOrStdout(), "handoff version", release.Version())
		},
	}
}
