package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check " + selectionUsage,
		Short: "List what would keep a guest from moving, without moving it",
		Long: `List what would keep a guest from moving, without moving it.

It gives the answer that "handoff move" would give. With one of the flags of
"virsh migrate --live --persistent", it checks only a migration with that flag.

It exits 1 if there is an obstacle.`,
	}
	var way control.Way
	guests := newSelection(cmd)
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
		return guests.checkArgs(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var named *control.Way
		if *copyAll || way.Incremental || way.Tunnelled || cmd.Flags().Changed("persistent") {
			named = &way
		}
		checks, err := checkGuests(cmd, guests, named)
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
func checkGuests(cmd *cobra.Command, selected *selection, way *control.Way) ([]control.Check, error) {
	client, err := newPeerClient(cmd, selected.peer())
	if err != nil {
		return nil, err
	}
	guests, err := selected.find(way == nil)
	if err != nil {
		return nil, err
	}
	isNamed := len(selected.names()) > 0
	if !isNamed {
		slices.SortFunc(guests, func(a, b *domxml.Definition) int { return strings.Compare(a.Name, b.Name) })
	}
	checks := []control.Check{}
	for _, guest := range guests {
		var check control.Check
		if way == nil {
			check, err = client.CheckMove(cmd.Context(), guest.UUID)
		} else {
			check, err = client.Check(cmd.Context(), guest.UUID, *way)
		}
		if !isNamed && errors.Is(err, virt.ErrNoDomain) {
			continue // It has gone meanwhile.
		} else if err != nil {
			return nil, err
		}
		checks = append(checks, check)
	}
	return checks, nil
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
		way := ""
		if check.IsIncomplete {
			way = ", and goes on from what is there of its disks"
		} else if check.IsByReplica {
			way = ", by its replica"
		}
		row(w, fmt.Sprintf("Domain %q %s move to %s%s.", check.Domain, verdict, check.Peer, way))
		remarks(w, "obstacle", check.Obstacles)
		remarks(w, "warning", check.Warnings)
	}
}
