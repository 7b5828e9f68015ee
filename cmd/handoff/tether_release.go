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

func tetherReleaseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "release DOMAIN",
		Short: "Put a guest on this host's own networks, and tether it no more",
		Long: `Put a guest on this host's own networks, and tether it no more.

Run it where the guest is. Each interface's link goes down for a moment, so
that the guest asks for a new lease. Its open connections end.

If the host at the other end is gone for good, --force removes what this host
keeps of the tether, whichever end this is.`,
		Args: cobra.ExactArgs(1),
	}
	isForced := cmd.Flags().Bool("force", false, "end the tether on this host without the other, as when that is lost")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := checkRoot(); err != nil {
			return err
		}
		r := tetherRelease{out: cmd.OutOrStdout(), key: args[0], isForced: *isForced}
		return r.run(cmd.Context())
	}
	return cmd
}

// A tetherRelease is one run of that command.
type tetherRelease struct {
	out io.Writer
	// key is the domain's name or UUID.
	key      string
	isForced bool
}

// run reports a record that cannot be read only at its end, since that may be another guest's.
func (r *tetherRelease) run(ctx context.Context) error {
	homes, homesErr := tetherStore.Homes()
	homes = slices.DeleteFunc(homes, func(home tether.Home) bool { return !home.IsNamed(r.key) })
	if len(homes) > 0 {
		return r.cutOff(homes)
	}
	err := withDomain(r.key, func(conn *virt.Conn, domain virt.Domain) error {
		r.key = domain.UUID()
		return r.releaseHere(ctx, conn, domain)
	})
	if errors.Is(err, virt.ErrNoDomain) {
		err = r.releaseAbsent(ctx, err)
	}
	_, awaysErr := tetherStore.Aways()
	if unreadable := errors.Join(homesErr, awaysErr); unreadable != nil {
		return errors.Join(err, fmt.Errorf("%w; restore that file, or remove it to end its tether", unreadable))
	}
	return err
}

func (r *tetherRelease) cutOff(homes []tether.Home) error {
	for _, home := range homes {
		peer := home.Ends[0].Peer
		if !r.isForced {
			return fmt.Errorf("domain %q is at %s, so run this there. If that host is lost, add --force",
				home.Domain, peer)
		}
		if err := tetherStore.EndHome(home.Handoff); err != nil {
			return err
		}
		_, _ = tether.Ask(tether.Follow) // Without this, the server still notices within a second.
		fmt.Fprintf(r.out, "Domain %q at %s is cut off from this host's networks.\n", home.Domain, peer)
	}
	return nil
}

func (r *tetherRelease) releaseHere(ctx context.Context, conn *virt.Conn, domain virt.Domain) error {
	settings, err := loadSettings()
	if err != nil {
		return err
	}
	if err := r.checkSettled(); err != nil {
		return err
	}
	away, err := tetherStore.Release(conn, domain, r.isForced)
	if err != nil {
		return err
	}
	if away == nil {
		fmt.Fprintf(r.out, "Domain %q is not tethered.\n", domain.Name())
		return r.forgetAways(ctx)
	}
	fmt.Fprintf(r.out, "Domain %q has left the networks of %s, and is on this host's own.\n", domain.Name(), away.Home)
	err = hook.RunScripts(ctx, config.EventsDir, settings.EventTimeout.Duration, control.Event{
		Version: control.EventVersion, Event: control.Release, Side: string(commit.Move), Time: time.Now(),
		ID: away.Handoff, Domain: domain.Name(), UUID: away.UUID, Peer: away.Home, Started: away.Started,
	})
	return errors.Join(err, r.forgetAways(ctx))
}

// releaseAbsent is for records that have outlived their domain. Without any, it returns absence.
func (r *tetherRelease) releaseAbsent(ctx context.Context, absence error) error {
	marks, _ := tetherStore.Marks() // One that cannot be read names no domain.
	marks = slices.DeleteFunc(marks, func(mark tether.Mark) bool { return !mark.IsNamed(r.key) })
	aways := r.aways()
	if len(marks)+len(aways) == 0 {
		return absence
	}
	if err := r.checkSettled(); err != nil {
		return err
	}
	for _, mark := range marks {
		if err := tetherStore.Unmark(mark.UUID); err != nil {
			return err
		}
		fmt.Fprintf(r.out, "Domain %q is not tethered.\n", mark.Domain)
	}
	if len(aways) > 0 && !r.isForced {
		return fmt.Errorf("domain %q is not here, and its tether ends once %s has heard that. "+
			"If that host is lost, add --force",
			aways[0].Domain, aways[0].Home)
	}
	return r.forgetAways(ctx)
}

func (r *tetherRelease) aways() []tether.Away {
	aways, _ := tetherStore.Aways() // run reports those that cannot be read.
	return slices.DeleteFunc(aways, func(away tether.Away) bool { return !away.IsNamed(r.key) })
}

// checkSettled keeps --force from taking the bridges from a handoff that still needs them.
func (r *tetherRelease) checkSettled() error {
	aways := r.aways()
	i := slices.IndexFunc(aways, tether.Away.IsMoving)
	if !r.isForced || i < 0 {
		return nil
	}
	status, err := daemonClient().Status()
	if err != nil {
		return fmt.Errorf("the guest may be being moved, which only the daemon knows: %w", err)
	}
	if slices.ContainsFunc(status.Handoffs, func(h control.Handoff) bool { return h.UUID == aways[i].UUID }) {
		return errors.New("the guest is being moved; " +
			"`handoff status` shows that handoff, which must end or be resolved first")
	}
	return nil
}

// forgetAways does nothing without --force, and the records then go once home has heard.
func (r *tetherRelease) forgetAways(ctx context.Context) (err error) {
	if !r.isForced {
		return nil
	}
	for _, away := range r.aways() {
		failure := tetherStore.Forget(ctx, away)
		if failure == nil {
			fmt.Fprintf(r.out, "The tether of domain %q to %s is removed from this host.\n", away.Domain, away.Home)
		}
		err = cmp.Or(err, failure)
	}
	return err
}
