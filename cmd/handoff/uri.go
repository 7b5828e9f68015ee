package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/config"
)

func uriCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "uri NAME",
		Short:   "Print the URI by which virsh migrate reaches a peer",
		Example: `  virsh migrate --live --copy-storage-all web "$(handoff uri edge2)"`,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			peer, err := config.LoadPeer(config.Dir, args[0])
			if err != nil {
				return err
			}
			// virsh would only say that it cannot open a socket.
			if _, err := daemonClient().Status(); err != nil {
				cmd.PrintErrln("handoff:", err)
			}
			fmt.Fprintln(cmd.OutOrStdout(), "qemu+unix:///system?socket="+config.PeerSocket(peer.Name))
			return nil
		},
	}
}
