package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/peers"
)

func peerSetCommand() *cobra.Command {
	var address, fingerprint, bandwidth string
	cmd := &cobra.Command{
		Use:   "set NAME [--address HOST[:PORT]] [--fingerprint FINGERPRINT] [--bandwidth RATE]",
		Short: "Change a peer's addresses, key or bandwidth",
		Long: `Change a peer's addresses, key or bandwidth.

It stays the same peer: it keeps its map and its tethers, and handoffs that are not
settled go on settling with it. After a change of key, one that is still sending may fail,
and leave its guest where it was. For another host under the old name, remove the peer
and add it again.

A new bandwidth applies at once, also to what is being sent.`,
		Example: `  handoff peer set edge2 --address 192.0.2.7
  handoff peer set edge2 --bandwidth "Mon-Fri 08:00-18:00 2 Mbit/s, 20 Mbit/s"`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			setsAddress, setsKey := cmd.Flags().Changed("address"), cmd.Flags().Changed("fingerprint")
			setsBandwidth := cmd.Flags().Changed("bandwidth")
			if !setsAddress && !setsKey && !setsBandwidth {
				return fmt.Errorf("%w: give --address, --fingerprint or --bandwidth", errUsage)
			}
			peer, err := peers.Load(config.Dir, args[0])
			if err != nil {
				return err
			}
			if setsAddress {
				peer.Address = address
			}
			if setsBandwidth {
				peer.Bandwidth = bandwidth
			}
			if setsKey {
				if err := peer.Fingerprint.UnmarshalText([]byte(fingerprint)); err != nil {
					return err
				}
			}
			if err := peers.Update(config.Dir, peer); err != nil {
				return err
			}
			warnOfSameKey(cmd, peer)
			return tellDaemon()
		},
	}
	cmd.Flags().StringVar(&address, "address", "",
		"its new `HOST[:PORT]`, several with commas between them, or - for none; the port is 7460 unless it is given")
	cmd.Flags().StringVar(&bandwidth, "bandwidth", "",
		"a `RATE` for all that is sent to it, such as \"10 Mbit/s\", a schedule of rates, or \"unlimited\"")
	cmd.Flags().StringVar(&fingerprint, "fingerprint", "",
		"the `FINGERPRINT` of its new key, which handoff id prints there")
	return cmd
}
