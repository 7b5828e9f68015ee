package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/peers"
)

// mapChanges are the flags of `peer map`.
type mapChanges struct {
	paths, networks, addresses, removals []string
}

func peerMapCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "map NAME",
		Short: "Say what a peer calls this host's paths, networks and addresses, and print its map",
		Long: `Say what a peer calls this host's paths, networks and addresses, and print its map.

The map applies to every guest that goes to that peer, and in reverse to every guest
that comes from it. A name that --xml gives a guest stays as it is.`,
		Example: "  handoff peer map edge2 --path /var/lib/libvirt/images=/srv/vms --network br0=br-edge",
		Args:    cobra.ExactArgs(1),
	}
	var changes mapChanges
	cmd.Flags().StringArrayVar(&changes.paths, "path", nil,
		"a directory or file here, and its path there, as `HERE=THERE`")
	cmd.Flags().StringArrayVar(&changes.networks, "network", nil,
		"a network or bridge here, and its name there, as `HERE=THERE`")
	cmd.Flags().StringArrayVar(&changes.addresses, "address", nil,
		"an address that guests listen on here, and the one there, as `HERE=THERE`")
	cmd.Flags().StringArrayVar(&changes.removals, "remove", nil,
		"a path, network or address `HERE` that is to keep its name again")
	fetch := func() (peers.Map, error) { return changeMap(cmd.Context(), cmd.Flags().Arg(0), changes) }
	return listing(cmd, fetch, printMap)
}

func changeMap(ctx context.Context, name string, changes mapChanges) (m peers.Map, err error) {
	settings, err := loadSettings()
	if err != nil {
		return m, err
	}
	peer, err := settings.Route(ctx, name)
	if err != nil {
		return m, err
	}
	m, err = peers.LoadMap(config.Dir, peer)
	if err != nil || len(changes.paths)+len(changes.networks)+len(changes.addresses)+len(changes.removals) == 0 {
		return m, err
	}
	if err := changes.applyTo(m); err != nil {
		return m, err
	}
	if err := peers.SaveMap(config.Dir, peer, m); err != nil {
		return m, err
	}
	return m, tellDaemon()
}

func (c mapChanges) applyTo(m peers.Map) error {
	for _, name := range c.removals {
		entries, key := m.Networks, name
		if path, err := peers.PlainPath(name); err == nil {
			entries, key = m.Paths, path
		} else if address, _ := peers.PlainAddress(name); m.Addresses[address] != "" {
			entries, key = m.Addresses, address
		}
		if _, isMapped := entries[key]; !isMapped {
			return fmt.Errorf("%q is not in the map", name)
		}
		delete(entries, key)
	}
	if err := addEntries(m.Paths, c.paths, peers.PlainPath); err != nil {
		return fmt.Errorf("%w: --path: %w", errUsage, err)
	}
	if err := addEntries(m.Networks, c.networks, peers.PlainNetwork); err != nil {
		return fmt.Errorf("%w: --network: %w", errUsage, err)
	}
	if err := addEntries(m.Addresses, c.addresses, peers.PlainAddress); err != nil {
		return fmt.Errorf("%w: --address: %w", errUsage, err)
	}
	return nil
}

func addEntries(entries map[string]string, pairs []string, plain func(string) (string, error)) error {
	for _, pair := range pairs {
		// A path may contain an equals sign, but is unlikely to have one just before a slash.
		at := strings.Index(pair, "=/")
		if at < 0 {
			at = strings.Index(pair, "=")
		}
		if at < 0 {
			return fmt.Errorf("%q is not HERE=THERE", pair)
		}
		here, err := plain(pair[:at])
		if err != nil {
			return err
		}
		entries[here], err = plain(pair[at+1:])
		if err != nil {
			return err
		}
	}
	return nil
}

func printMap(w io.Writer, m peers.Map) {
	row(w, "KIND", "HERE", "THERE")
	for _, here := range slices.Sorted(maps.Keys(m.Paths)) {
		row(w, "path", here, m.Paths[here])
	}
	for _, here := range slices.Sorted(maps.Keys(m.Networks)) {
		row(w, "network", here, m.Networks[here])
	}
	for _, here := range slices.Sorted(maps.Keys(m.Addresses)) {
		row(w, "address", here, m.Addresses[here])
	}
}
