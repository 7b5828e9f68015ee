package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"handoff/hook"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/migrate/commit"
)

const tetherStore = tether.Store(config.StateDir)

func tetherCommand() *cobra.Command {
	list := listing(&cobra.Command{Use: "list", Short: "List the tethers that this host has a part in"}, listTethers, printTethers)
	return group("tether", "Keep a guest that moves on the networks that it left", tetherAddCommand(), list, tetherReleaseCommand())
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

Its cards then stay on those networks wherever it moves, through a tunnel to
this host. So its addresses and its open connections last.`,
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

func tetherReleaseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "release DOMAIN",
		Short: "Put a guest on this host's own networks, and tether it no more",
		Long: `Put a guest on this host's own networks, and tether it no more.

Run it where the guest is. Each card's link goes down for a moment, so that
the guest asks for a new lease. Its open connections end.`,
		Args: cobra.ExactArgs(1),
	}
	isForced := cmd.Flags().Bool("force", false, "at its home, cut off a guest that is away, as when that host is lost")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		homes, err := tetherStore.Homes()
		homes = slices.DeleteFunc(homes, func(home tether.Home) bool { return !isNamed(home.Guest, args[0]) })
		if err := cmp.Or(checkRoot(), err); err != nil {
			return err
		}
		if len(homes) > 0 {
			return cutOff(cmd.OutOrStdout(), homes[0], *isForced)
		}
		err = withDomain(args[0], func(conn *virt.Conn, domain virt.Domain) error {
			return releaseHere(cmd.Context(), cmd.OutOrStdout(), conn, domain)
		})
		if errors.Is(err, virt.ErrNoDomain) {
			return unmarkAbsent(cmd.OutOrStdout(), args[0], err)
		}
		return err
	}
	return cmd
}

func isNamed(guest tether.Guest, key string) bool { return guest.Domain == key || guest.UUID == key }

func cutOff(out io.Writer, home tether.Home, isForced bool) error {
	peer := home.Ends[0].Peer
	if !isForced {
		return fmt.Errorf("domain %q is at %s, so run this there. If that host is lost, add --force", home.Domain, peer)
	}
	if err := tetherStore.EndHome(home.Handoff); err != nil {
		return err
	}
	_, _ = tether.Ask(tether.Follow) // This only saves the server's next look.
	fmt.Fprintf(out, "Domain %q at %s is cut off from this host's networks.\n", home.Domain, peer)
	return nil
}

// unmarkAbsent is for a mark that has outlived its domain. Without one, it returns absence.
func unmarkAbsent(out io.Writer, key string, absence error) error {
	marks, _ := tetherStore.Marks() // One that cannot be read names no domain.
	i := slices.IndexFunc(marks, func(mark tether.Mark) bool { return isNamed(mark.Guest, key) })
	if i < 0 {
		return absence
	}
	if err := tetherStore.Unmark(marks[i].UUID); err != nil {
		return err
	}
	fmt.Fprintf(out, "Domain %q is not tethered.\n", marks[i].Domain)
	return nil
}

func releaseHere(ctx context.Context, out io.Writer, conn *virt.Conn, domain virt.Domain) error {
	settings, err := loadSettings()
	if err != nil {
		return err
	}
	away, err := tetherStore.Release(conn, domain)
	if err != nil {
		return err
	}
	if away == nil {
		fmt.Fprintf(out, "Domain %q is not tethered.\n", domain.Name())
		return nil
	}
	fmt.Fprintf(out, "Domain %q has left the networks of %s, and is on this host's own.\n", domain.Name(), away.Home)
	return hook.RunScripts(ctx, config.EventsDir, settings.EventTimeout.Duration, control.Event{
		Version: control.EventVersion, Event: control.Release, Side: string(commit.Move), Time: time.Now(),
		ID: away.Handoff, Domain: domain.Name(), UUID: away.UUID, Peer: away.Home, Started: away.Started,
	})
}
