package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"handoff/internal/bandwidth"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/peerlink"
	"handoff/migrate"
)

// newPeerClient returns what a command needs to work with a peer. It shows progress if there is a terminal.
func newPeerClient(cmd *cobra.Command, peer string) (c migrate.Courier, err error) {
	c.Options = migrate.Options{StateDir: config.StateDir, Catalog: catalog(), Tracker: tracker()}
	if c.Settings, err = loadSettings(); err != nil {
		return c, err
	}
	useDaemonsLinks(cmd.Context(), c.Settings)
	if flag := cmd.Flags().Lookup("bandwidth"); flag != nil && flag.Changed {
		var limit bandwidth.Rate
		if err := limit.UnmarshalText([]byte(flag.Value.String())); err != nil {
			return c, fmt.Errorf("%w: %w", errUsage, err)
		}
		c.Bandwidth, c.IgnoresSettings = limit.BytesPerSecond, true
	}
	if term.IsTerminal(int(os.Stderr.Fd())) {
		c.Progress = func(now control.Moment) {
			cmd.PrintErrf("%s%s sent for %s, at %s\r",
				clearLine, size(now.SentBytes), size(now.InputBytes), rate(now.Bandwidth))
		}
	}
	c.Peer, err = c.Settings.Route(cmd.Context(), peer)
	return c, err
}

// useDaemonsLinks has a command's sessions made by the daemon, which shares each link among all who use it.
func useDaemonsLinks(ctx context.Context, settings *config.Config) {
	settings.Links = peerlink.NewClient(ctx, peerlink.Socket, settings)
}

func addBandwidthFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("bandwidth", "", `a cap, such as "5 Mbit/s", in place of the configuration's`)
	return cmd
}

func printSent(cmd *cobra.Command, c migrate.Courier, what string, receipt migrate.Receipt) {
	if c.Progress != nil {
		cmd.PrintErr(clearLine)
	}
	row(cmd.OutOrStdout(), fmt.Sprintf("%s: sent %s for %s.", what, size(receipt.Sent), size(receipt.Input)))
	if receipt.Warning != "" {
		row(cmd.ErrOrStderr(), "handoff: "+receipt.Warning)
	}
}
