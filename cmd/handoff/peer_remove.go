package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/ownership"
	"handoff/internal/peers"
	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/migrate"
)

func peerRemoveCommand() *cobra.Command {
	var isForced bool
	cmd := &cobra.Command{
		Use:   "remove NAME [--force]",
		Short: "Forget a peer, and end its handoffs",
		Long: `Forget a peer and its map, and end its handoffs and its tethers' tunnels.

If anything depends on the peer, the command names it and changes nothing, unless
--force is given. To change a peer's address or key, use "handoff peer set".`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := args[0]
			if err := peers.CheckExists(config.Dir, name); err != nil {
				return err
			}
			dependents := dependentsOf(config.Dir, config.StateDir, name, isUnknownToLibvirt)
			if len(dependents) > 0 && !isForced {
				return refuseRemoval(name, dependents)
			}
			if err := peers.Remove(config.Dir, name); err != nil {
				return err
			}
			for _, dependent := range dependents {
				row(cmd.ErrOrStderr(), "handoff: this depended on the peer: "+dependent)
			}
			return tellDaemon()
		},
	}
	cmd.Flags().BoolVar(&isForced, "force", false, "remove it whatever depends on it")
	return cmd
}

func refuseRemoval(name string, dependents []string) error {
	var list strings.Builder
	for _, dependent := range dependents {
		fmt.Fprintf(&list, "  - %s\n", quoteIfUnsafe(dependent))
	}
	return fmt.Errorf("peer %s is not removed, since this depends on it:\n%s"+
		"To change its address or key, run `handoff peer set %[1]s`. To remove it all the same, add --force",
		name, list.String())
}

// dependentsOf says what would be lost with a peer. What cannot be read counts, since it may be the peer's.
func dependentsOf(configDir, stateDir, name string, isUndefined func(uuid string) bool) []string {
	peer, _ := peers.Load(configDir, name) // If its file cannot be read, records can still match its name.
	return slices.Concat(
		mapOf(configDir, name), tethersTo(tether.Store(stateDir), peer), migrate.DependentsOf(stateDir, peer),
		departuresTo(ownership.Store(stateDir), peer, isUndefined),
	)
}

func mapOf(configDir, name string) []string {
	m, err := peers.LoadMap(configDir, name)
	switch {
	case err != nil:
		return []string{"its map, which would be deleted, and cannot be read: " + err.Error()}
	case m.IsEmpty():
		return nil
	}
	return []string{fmt.Sprintf("its map, which would be deleted; `handoff peer map %s` shows it", name)}
}

func tethersTo(store tether.Store, peer peers.Peer) (dependents []string) {
	homes, homesErr := store.Homes()
	for _, home := range homes {
		if slices.ContainsFunc(home.Ends, func(end tether.End) bool { return end.Peer == peer.Name }) {
			dependents = append(dependents,
				fmt.Sprintf("the tether of domain %q, which is there and on this host's networks", home.Domain))
		}
	}
	aways, awaysErr := store.Aways()
	for _, away := range aways {
		if away.Home == peer.Name && !away.IsClosed {
			dependents = append(dependents,
				fmt.Sprintf("the tether of domain %q, which came here on that host's networks", away.Domain))
		}
	}
	for _, err := range []error{homesErr, awaysErr} {
		if err != nil {
			dependents = append(dependents, "perhaps a tether whose record cannot be read: "+err.Error())
		}
	}
	return dependents
}

// isUnknownToLibvirt is false if libvirt cannot be asked.
func isUnknownToLibvirt(uuid string) bool {
	return errors.Is(withDomain(uuid, func(*virt.Conn, virt.Domain) error { return nil }), virt.ErrNoDomain)
}

// departuresTo leaves out the guests that have left no definition here. The daemon may not have seen that yet.
func departuresTo(store ownership.Store, peer peers.Peer, isUndefined func(string) bool) (dependents []string) {
	records, _ := store.List() // One that cannot be read keeps its guest from starting, with or without the peer.
	for _, record := range records {
		went := record.Departure
		if went != nil && !went.IsUndefined && went.Peer.Is(peer) && !isUndefined(record.UUID) {
			dependents = append(dependents, fmt.Sprintf("domain %q went there, and without the peer, "+
				"a definition that it left here could start while it runs there", record.Name))
		}
	}
	return dependents
}
