package main

import (
	"io"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/peers"
)

func peerCommand() *cobra.Command {
	list := listing(&cobra.Command{Use: "list", Short: "List the peers"},
		func() ([]peers.Peer, error) { return peers.List(config.Dir) },
		func(w io.Writer, all []peers.Peer) {
			row(w, "NAME", "ADDRESS", "FINGERPRINT", "BANDWIDTH")
			for _, peer := range all {
				row(w, peer.Name, peer.Address, peer.Fingerprint.String(), peer.Bandwidth)
			}
		})
	return commandGroup("peer", "Pair this host with others",
		peerAddCommand(), list, peerSetCommand(), peerRemoveCommand(), peerMapCommand())
}

func peerAddCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "add NAME HOST[:PORT][,HOST[:PORT]]... FINGERPRINT",
		Short: "Let guests go to a host and come from it",
		Long: `Let guests go to a host and come from it. "handoff pair" does this on both hosts.

Give several addresses in order of preference, with commas between them. For a host
that cannot be dialled, as behind NAT, give "-" and let it dial this one.`,
		Example: "  handoff peer add edge2 192.0.2.7,edge2-lte.example.org FINGERPRINT\n" +
			"  handoff peer add shop - FINGERPRINT",
		Args: cobra.ExactArgs(3),
		RunE: func(cmd *cobra.Command, args []string) error {
			peer := peers.Peer{Name: args[0], Address: args[1]}
			if err := peer.Fingerprint.UnmarshalText([]byte(args[2])); err != nil {
				return err
			}
			if err := peers.Add(config.Dir, peer); err != nil {
				return err
			}
			warnOfSameKey(cmd, peer)
			return tellDaemon()
		},
	}
}

// warnOfSameKey does not refuse, since one host may be reached over two links.
func warnOfSameKey(cmd *cobra.Command, peer peers.Peer) {
	others, _ := peers.List(config.Dir) // The daemon's reload reports a file that cannot be read.
	for _, other := range others {
		if other.Name != peer.Name && other.Fingerprint == peer.Fingerprint {
			row(cmd.ErrOrStderr(), "handoff: peer "+other.Name+" has that fingerprint too, so both names mean one host")
		}
	}
}
