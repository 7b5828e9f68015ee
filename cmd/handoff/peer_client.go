package main

import (
	"context"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/peerlink"
	"handoff/migrate"
)

// newClient returns what a command needs to work with any peer.
func newClient(cmd *cobra.Command) (c migrate.Courier, err error) {
	c.Options = migrate.Options{StateDir: config.StateDir, Catalog: catalog(), Tracker: tracker()}
	if c.Settings, err = loadSettings(); err != nil {
		return c, err
	}
	useDaemonsLinks(cmd.Context(), c.Settings)
	return c, nil
}

func newPeerClient(cmd *cobra.Command, peer string) (migrate.Courier, error) {
	c, err := newClient(cmd)
	if err == nil {
		c.Peer, err = c.Settings.Route(cmd.Context(), peer)
	}
	return c, err
}

// useDaemonsLinks has a command's sessions made by the daemon, which shares each link among all who use it.
func useDaemonsLinks(ctx context.Context, settings *config.Config) {
	settings.Links = peerlink.NewClient(ctx, peerlink.Socket, settings)
}
