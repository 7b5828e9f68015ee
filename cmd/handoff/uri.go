package main

import (
	"fmt"
	"net/url"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/peers"
)

func uriCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "uri NAME",
		Short: "Print the URI by which virsh migrate reaches a peer",
		Long: "Print the URI by which virsh migrate reaches a peer. " +
			"NAME may also be a peer's address, or any host that the CA has signed.",
		Example: `  virsh migrate --live --copy-storage-all --persistent --undefinesource web "$(handoff uri edge2)"`,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			uri := "qemu+unix:///system?socket=" + config.PeerSocket(args[0])
			if _, err := peers.Load(config.Dir, args[0]); err != nil {
				settings, broken := loadSettings()
				if broken != nil {
					return err
				}
				if _, err := settings.Route(cmd.Context(), args[0]); err != nil {
					return err
				}
				uri = "qemu+unix:///system?socket=" + config.RouteSocket + "&peer=" + url.QueryEscape(args[0])
			}
			// virsh would only say that it cannot open a socket.
			if _, err := daemonClient().Status(); err != nil {
				cmd.PrintErrln("handoff:", err)
			}
			fmt.Fprintln(cmd.OutOrStdout(), uri)
			return nil
		},
	}
}
