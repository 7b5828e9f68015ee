package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/peers"
)

func peerSetCommand() *cobra.Command {
	var address, fingerprint string
	cmd := &cobra.Command{
		Use:   "set NAME [--address HOST[:PORT]] [--fingerprint FINGERPRINT]",
		Short: "Change a peer's address or key",
		Long: `Change a peer's address or key.

It stays the same peer: it keeps its map and its tethers, and handoffs that are not
settled go on settling with it. One that is still sending may fail, and leave its guest
where it was. For another host under the old name, remove the peer and add it again.`,
		Example: "  handoff peer set edge2 --address 192.0.2.7",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			setsAddress, setsKey := cmd.Flags().Changed("address"), cmd.Flags().Changed("fingerprint")
			if !setsAddress && !setsKey {
				return fmt.Errorf("%w: give --address, --fingerprint or both", errUsage)
			}
			peer, err := peers.Load(config.Dir, args[0])
			if err != nil {
				return err
			}
			if setsAddress {
				peer.Address = address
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
	cmd.Flags().StringVar(&address, "address", "", "its new `HOST[:PORT]`; the port is 7460 unless it is given")
	cmd.Flags().StringVar(&fingerprint, "fingerprint", "",
		"the `FINGERPRINT` of its new key, which handoff id prints there")
	return cmd
}
