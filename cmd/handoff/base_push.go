package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/configfile"
)

func basePushCommand() *cobra.Command {
	return addBandwidthFlag(&cobra.Command{
		Use:   "push NAME PEER",
		Short: "Give a base to a peer",
		Long: "Give a base to a peer, reduced against the bases that both have. " +
			"If it is interrupted, run it again: it goes on from where it was.",
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := configfile.CheckName(args[0]); err != nil {
				return err
			}
			base, err := findBase(args[0])
			if err != nil {
				return err
			}
			client, err := newPeerClient(cmd, args[1])
			if err != nil {
				return err
			}
			receipt, err := client.Push(cmd.Context(), *base)
			if err == nil {
				printSent(cmd, client, fmt.Sprintf("Peer %s has base %s", client.Peer, base.Name), receipt)
			}
			return err
		},
	})
}
