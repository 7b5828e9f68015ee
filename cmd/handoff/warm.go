package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/migrate"
)

// standbyBandwidth is in bytes a second.
const standbyBandwidth = 2_000_000 / 8

func warmCommand() *cobra.Command {
	var everyText string
	cmd := &cobra.Command{
		Use:   "warm DOMAIN PEER",
		Short: "Send a running guest ahead, so that a later handoff has little left to do",
		Long: `Send a running guest ahead, so that a later handoff has little left to do.

The guest is not paused, and nothing is started or defined at the peer. Repeating
it sends what has changed.

With --every it stays, and refreshes until the guest leaves or stops. Those
refreshes are capped at 2 Mbit/s, unless --bandwidth is given.`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			var every config.Duration
			if err := every.UnmarshalText([]byte(everyText)); err != nil {
				return fmt.Errorf("%w: %w", errUsage, err)
			}
			courier, err := newCourier(cmd, args[1])
			if err != nil {
				return err
			}
			if err := warm(cmd, courier, args[0]); err != nil || every.Duration == 0 {
				return err
			}
			if !cmd.Flags().Changed("bandwidth") && (courier.Bandwidth == 0 || courier.Bandwidth > standbyBandwidth) {
				courier.Bandwidth = standbyBandwidth
			}
			keepWarm(cmd, courier, args[0], every.Duration)
			return nil
		},
	}
	cmd.Flags().StringVar(&everyText, "every", "0", `how long to rest between refreshes, such as "5m"`)
	return addBandwidthFlag(cmd)
}

func warm(cmd *cobra.Command, courier migrate.Courier, domain string) error {
	receipt, err := courier.Warm(cmd.Context(), domain)
	if err == nil {
		printReceipt(cmd, courier, fmt.Sprintf("Domain %q is warm on %s", domain, courier.Peer), receipt)
	}
	return err
}

// keepWarm outlasts failures, as a standby must outlast its link.
func keepWarm(cmd *cobra.Command, courier migrate.Courier, domain string, rest time.Duration) {
	for {
		select {
		case <-time.After(rest):
		case <-cmd.Context().Done():
			return
		}
		switch err := warm(cmd, courier, domain); {
		case errors.Is(err, migrate.ErrNotRunning):
			row(cmd.OutOrStdout(), fmt.Sprintf("Domain %q no longer runs here.", domain))
			return
		case err != nil && cmd.Context().Err() == nil:
			row(cmd.ErrOrStderr(), "handoff: "+err.Error())
		}
	}
}
