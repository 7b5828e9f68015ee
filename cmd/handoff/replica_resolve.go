package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"handoff/internal/control"
	"handoff/internal/virt"
)

func replicaResolveCommand() *cobra.Command {
	var host string
	var isForced bool
	cmd := &cobra.Command{
		Use:   "resolve DOMAIN --keep HOST",
		Short: "Choose between the two copies that a guest has after a promotion",
		Long: `Choose between the two copies that a guest has after a promotion.

Run it on either host. HOST is a peer, or this host: its own name, or "here".
The other copy is paused, and then set aside with its disks and its memory, until
"handoff replica discard" names it. Its host gets the guest's replica.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return resolveCopies(cmd, args[0], host, isForced) },
	}
	cmd.Flags().StringVar(&host, "keep", "", "the host whose copy is to run")
	cmd.Flags().BoolVar(&isForced, "force", false, "keep this host's copy although the other host does not answer")
	return cmd
}

func resolveCopies(cmd *cobra.Command, key, host string, isForced bool) error {
	if host == "" {
		return fmt.Errorf("%w: say which copy to keep, with --keep HOST", errUsage)
	}
	settings, err := loadSettings()
	if err != nil {
		return err
	}
	choice := control.Choice{IsForced: isForced}
	if _, isPeer := settings.PeerNamed(host); isPeer {
		choice.Peer = host
	} else if !isThisHost(host) {
		return fmt.Errorf(`%q is neither a peer nor this host, which is "here"; see `+"`handoff peer list`", host)
	}
	uuid, err := uuidOfCopy(key)
	if err != nil {
		return err
	}
	warning, err := daemonClient().ChangeReplica(control.ReplicaChange{Key: uuid, Resolves: &choice})
	if errors.Is(err, control.ErrNoAnswer) {
		return fmt.Errorf("domain %q: %w; the choice may have taken effect, so repeat it once the daemon runs", key, err)
	} else if err != nil {
		return fmt.Errorf("domain %q: %w", key, err)
	}
	if warning != "" {
		row(cmd.ErrOrStderr(), "handoff: warning: "+warning)
	}
	row(cmd.OutOrStdout(), fmt.Sprintf("The copy of %q on %s is the one that may run. Any other is kept until it is discarded.",
		key, cmp.Or(choice.Peer, "this host")))
	return nil
}

func isThisHost(name string) bool {
	own, _ := os.Hostname() // "here" works in any case.
	short, _, _ := strings.Cut(own, ".")
	return name == "here" || name == own || name == short
}

// uuidOfCopy also finds a guest whose definition has been removed here.
func uuidOfCopy(key string) (uuid string, err error) {
	err = withDomain(key, func(_ *virt.Conn, domain virt.Domain) error {
		uuid = domain.UUID()
		return nil
	})
	if !errors.Is(err, virt.ErrNoDomain) {
		return uuid, err
	}
	status, _ := daemonClient().Status() // The first error is the one to report.
	for _, r := range status.Replicas {
		if r.Domain == key || r.UUID == key {
			return r.UUID, nil
		}
	}
	return "", err
}
