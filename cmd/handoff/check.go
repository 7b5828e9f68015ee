package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"handoff/internal/control"
	"handoff/internal/virt"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check {DOMAIN | --all} PEER",
		Short: "List what would keep a guest from moving, without moving it",
		Long: `List what would keep a guest from moving, without moving it.

It gives the answer that "handoff move" would give. With one of the flags of
"virsh migrate --live --persistent", it checks only a migration with that flag.

It exits 1 if there is an obstacle.`,
	}
	var way control.Way
	all := cmd.Flags().Bool("all", false, "check every guest of this host")
	copyAll := cmd.Flags().Bool("copy-storage-all", false, "check only a migration with this flag")
	cmd.Flags().BoolVar(&way.Incremental, "copy-storage-inc", false, "check only a migration with this flag")
	cmd.Flags().BoolVar(&way.Tunnelled, "tunnelled", false, "check only a migration with --p2p --tunnelled --unsafe")
	cmd.Flags().BoolVar(&way.Persistent, "persistent", true, "check the stored definition too")

	show := printer(cmd, printChecks)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if way.Incremental && way.Tunnelled {
			return errors.New("libvirt copies no disk with --tunnelled, so leave out --copy-storage-inc")
		}
		if *copyAll && (way.Incremental || way.Tunnelled) {
			return errors.New("--copy-storage-all cannot be combined with --copy-storage-inc or --tunnelled")
		}
		if *all {
			return cobra.ExactArgs(1)(cmd, args)
		}
		return cobra.ExactArgs(2)(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var named *control.Way
		if *copyAll || way.Incremental || way.Tunnelled || cmd.Flags().Changed("persistent") {
			named = &way
		}
		checks, err := checkGuests(cmd, *all, named)
		if err != nil {
			return err
		}
		if err := show(checks); err != nil {
			return err
		}
		canMove := func(check control.Check) bool { return len(check.Obstacles) == 0 }
		refused := slices.DeleteFunc(slices.Clone(checks), canMove)
		if len(refused) > 0 {
			return fmt.Errorf("%d of %d guests cannot move", len(refused), len(checks))
		}
		return nil
	}
	return cmd
}

// checkGuests checks the flags that `handoff move` would choose, if way is nil.
func checkGuests(cmd *cobra.Command, all bool, way *control.Way) ([]control.Check, error) {
	args := cmd.Flags().Args()
	domains, peer := args[:len(args)-1], args[len(args)-1]
	client, err := newPeerClient(cmd, peer)
	if err != nil {
		return nil, err
	}
	if all {
		domains, err = guestsToCheck(cmd.Context(), way == nil)
		if err != nil {
			return nil, err
		}
	}
	checks := []control.Check{}
	for _, domain := range domains {
		var check control.Check
		if way == nil {
			check, err = client.CheckMove(cmd.Context(), domain)
		} else {
			check, err = client.Check(cmd.Context(), domain, *way)
		}
		if all && errors.Is(err, virt.ErrNoDomain) {
			continue // It has gone meanwhile.
		} else if err != nil {
			return nil, err
		}
		checks = append(checks, check)
	}
	return checks, nil
}

// guestsToCheck returns UUIDs, in the order of the guests' names.
func guestsToCheck(ctx context.Context, withStopped bool) (uuids []string, err error) {
	err = virt.WithConn(ctx, func(conn *virt.Conn) error {
		domains, err := conn.Domains()
		slices.SortFunc(domains, func(a, b virt.Domain) int { return strings.Compare(a.Name(), b.Name()) })
		for _, domain := range domains {
			if state, err := domain.State(); withStopped || err != nil || state != virt.Off {
				uuids = append(uuids, domain.UUID())
			}
		}
		return err
	})
	return uuids, err
}

func printChecks(w io.Writer, checks []control.Check) {
	if len(checks) == 0 {
		row(w, "This host has no guest to check.")
	}
	for _, check := range checks {
		verdict := "can"
		if len(check.Obstacles) > 0 {
			verdict = "cannot"
		}
		row(w, fmt.Sprintf("Domain %q %s move to %s.", check.Domain, verdict, check.Peer))
		remarks(w, "obstacle", check.Obstacles)
		remarks(w, "warning", check.Warnings)
	}
}
