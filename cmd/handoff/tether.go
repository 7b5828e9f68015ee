package main

import (
	"cmp"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/tether"
	"handoff/internal/virt"
)

const tetherStore = tether.Store(config.StateDir)

func tetherCommand() *cobra.Command {
	list := listing(&cobra.Command{Use: "list", Short: "List the tethers that have an end on this host"},
		listTethers, printTethers)
	return commandGroup("tether", "Keep a guest that moves on the networks that it left",
		tetherAddCommand(), list, tetherReleaseCommand())
}

func listTethers() ([]control.Tether, error) {
	tethers, err := tetherStore.List()
	return tethers, cmp.Or(checkRoot(), err)
}

func printTethers(w io.Writer, tethers []control.Tether) {
	row(w, "TETHERED DOMAIN", "THIS HOST", "PEER", "STATE", "OVER")
	for _, t := range tethers {
		row(w, t.Domain, string(t.Side), cmp.Or(t.Peer, "-"), string(t.State), cmp.Or(t.Transport, "-"))
	}
	for _, t := range tethers {
		if t.Problem != "" {
			row(w, t.Domain+": "+t.Problem)
		}
	}
}

func tetherAddCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "add DOMAIN",
		Short: "Tether a guest to this host's networks from its next handoff",
		Long: `Tether a guest to this host's networks from its next handoff.

Its interfaces then stay on those networks wherever it moves, through a tunnel
to this host. So it keeps its addresses and its open connections.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return withDomain(args[0], func(_ *virt.Conn, domain virt.Domain) error {
				if _, err := tether.Survey(domain); err != nil {
					return err
				}
				if err := tetherStore.Mark(tether.Guest{Domain: domain.Name(), UUID: domain.UUID()}); err != nil {
					return err
				}
				fmt.Fprintf(cmd.OutOrStdout(), "Domain %q is tethered from its next handoff.\n", domain.Name())
				return nil
			})
		},
	}
}
