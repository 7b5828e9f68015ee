package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/migrate"
)

// refreshBandwidth is in bytes a second.
const refreshBandwidth = 2_000_000 / 8

func warmCommand() *cobra.Command {
	var everyText string
	cmd := &cobra.Command{
		Use:   "warm DOMAIN PEER",
		Short: "Copy a running guest to a peer's cache, so that a later handoff has little left to send",
		Long: `Copy a running guest to a peer's cache, so that a later handoff has little left to send.

The guest is not paused, and nothing is started or defined at the peer. Repeating
it sends what has changed. If the peer has no room for all of the guest, it gets
what fits, and the command fails.

With --every it repeats, even after failures, until the guest leaves or stops. Once
the guest has been warm, refreshes are capped at 2 Mbit/s, unless --bandwidth is given.`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			var every config.Duration
			if err := every.UnmarshalText([]byte(everyText)); err != nil {
				return fmt.Errorf("%w: %w", errUsage, err)
			}
			client, err := newPeerClient(cmd, args[1])
			if err != nil {
				return err
			}
			if every.Duration == 0 {
				return warm(cmd, client, args[0])
			}
			return keepWarm(cmd, args[0], every.Duration, func(isRefresh bool) error {
				return warmAgain(cmd, args[0], client.Peer, isRefresh)
			})
		},
	}
	cmd.Flags().StringVar(&everyText, "every", "0", `how long to wait between refreshes, such as "5m"`)
	return addBandwidthFlag(cmd)
}

func warm(cmd *cobra.Command, client migrate.Courier, domain string) error {
	receipt, err := client.Warm(cmd.Context(), domain)
	if err == nil {
		printSent(cmd, client, fmt.Sprintf("Domain %q is warm on %s", domain, client.Peer), receipt)
	}
	return err
}

// warmAgain reads the configuration anew, since the peer's address or key may have been changed.
func warmAgain(cmd *cobra.Command, domain, peer string, isRefresh bool) error {
	// A client's links last as long as the command's context, and would pile up.
	allPasses := cmd.Context()
	thisPass, cancel := context.WithCancel(allPasses)
	defer cancel()
	cmd.SetContext(thisPass)
	defer cmd.SetContext(allPasses)
	client, err := newPeerClient(cmd, peer)
	if err != nil {
		return err
	}
	if isRefresh && !cmd.Flags().Changed("bandwidth") {
		client.Bandwidth = refreshBandwidth
	}
	return warm(cmd, client, domain)
}

// keepWarm goes on after a failed pass, since the link may come back. It fails if the guest does not
// run here to begin with, or if it is interrupted before the guest has ever been warm.
func keepWarm(cmd *cobra.Command, domain string, rest time.Duration, pass func(isRefresh bool) error) error {
	ctx := cmd.Context()
	hasBeenWarm := false
	for isFirst := true; ; isFirst = false {
		switch err := pass(hasBeenWarm); {
		case err == nil:
			hasBeenWarm = true
		case errors.Is(err, migrate.ErrNotRunning) && isFirst:
			return err
		case errors.Is(err, migrate.ErrNotRunning):
			row(cmd.OutOrStdout(), fmt.Sprintf("Domain %q no longer runs here.", domain))
			return nil
		case ctx.Err() == nil:
			row(cmd.ErrOrStderr(), "handoff: "+err.Error())
		}
		select {
		case <-time.After(rest):
		case <-ctx.Done():
			if !hasBeenWarm {
				return fmt.Errorf("domain %q has not been warmed: %w", domain, context.Cause(ctx))
			}
			return nil
		}
	}
}
