package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/peers"
)

func idCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "id",
		Short: "Print this host's fingerprint",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			identity, err := peers.LoadIdentity(config.Dir)
			if err == nil {
				fmt.Fprintln(cmd.OutOrStdout(), identity.Fingerprint())
			}
			return err
		},
	}
}
