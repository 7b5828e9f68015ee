package main

import (
	"io"

	"github.com/spf13/cobra"

	"handoff/internal/config"
)

func peerCommand() *cobra.Command {
	add := &cobra.Command{
		Use:   "add NAME HOST[:PORT] FINGERPRINT",
		Short: "Let guests go to a host and come from it",
		Args:  cobra.ExactArgs(3),
		RunE: func(_ *cobra.Command, args []string) error {
			peer := config.Peer{Name: args[0], Address: args[1]}
			if err := peer.Fingerprint.UnmarshalText([]byte(args[2])); err != nil {
				return err
			}
			if err := config.AddPeer(config.Dir, peer); err != nil {
				return err
			}
			return tellDaemon()
		},
	}
	remove := &cobra.Command{
		Use:   "remove NAME",
		Short: "Forget a peer, and end its handoffs",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			if err := config.RemovePeer(config.Dir, args[0]); err != nil {
				return err
			}
			return tellDaemon()
		},
	}
	list := listing(&cobra.Command{Use: "list", Short: "List the peers"},
		func() ([]config.Peer, error) { return config.LoadPeers(config.Dir) },
		func(w io.Writer, peers []config.Peer) {
			row(w, "NAME", "ADDRESS", "FINGERPRINT")
			for _, peer := range peers {
				row(w, peer.Name, peer.Address, peer.Fingerprint.String())
			}
		})
	return group("peer", "Pair this host with others", add, list, remove, peerMapCommand())
}
