package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"handoff/internal/control"
	"handoff/migrate"
)

func moveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "move {DOMAIN... | --all} PEER",
		Short: "Move guests to a peer, with the flags that suit each",
		Long: `Move guests to a peer, with the flags that suit each.

Each guest is checked, and then migrated by libvirt, as with virsh migrate. One that
is shut off moves with its files. A guest ends up defined at the peer alone, and its
autostart, snapshots and checkpoints go with it. Its old disks stay on this host.
Ctrl-C aborts the moves that can still be aborted.

It exits 1 unless every guest has moved.`,
	}
	all := cmd.Flags().Bool("all", false, "move every guest of this host")
	keepSource := cmd.Flags().Bool("keep-source", false, "leave each guest's definition on this host, without autostart")

	var moves []control.Move
	list := listing(cmd, func() (_ []control.Move, err error) {
		moves, err = moveGuests(cmd, *all, *keepSource)
		return moves, err
	}, printMoves).RunE
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if *all {
			return cobra.ExactArgs(1)(cmd, args)
		}
		return cobra.MinimumNArgs(2)(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := list(cmd, args); err != nil {
			return err
		}
		left := slices.DeleteFunc(slices.Clone(moves), func(move control.Move) bool { return move.Outcome == control.Moved })
		if len(left) > 0 {
			return fmt.Errorf("%d of %d guests have not moved", len(left), len(moves))
		}
		return nil
	}
	return cmd
}

func moveGuests(cmd *cobra.Command, all, keepSource bool) ([]control.Move, error) {
	args := cmd.Flags().Args()
	names, peer := args[:len(args)-1], args[len(args)-1]
	courier, err := newCourier(cmd, peer)
	if err != nil {
		return nil, err
	}
	if _, err := daemonClient().Status(); err != nil {
		return nil, err
	}
	guests, err := findInOrder(cmd.Context(), names, all)
	if err != nil {
		return nil, err
	}
	defer showBars(cmd.ErrOrStderr(), guests)()

	// A guest is checked only when its turn comes, so that the check is fresh and no QEMU waits at the peer.
	moves := make([]control.Move, len(guests))
	var underWay errgroup.Group
	underWay.SetLimit(courier.Settings.MaxHandoffs)
	for i, guest := range guests {
		underWay.Go(func() error {
			moves[i] = moveGuest(cmd.Context(), courier, guest.Name, keepSource)
			return nil
		})
	}
	return moves, underWay.Wait()
}

// moveGuest adds the figures of the handoff's record, if one began.
func moveGuest(ctx context.Context, courier migrate.Courier, name string, keepSource bool) control.Move {
	began := time.Now()
	move := courier.Move(ctx, name, keepSource)
	record, err := findFinalRecord(ctx, name, began)
	if err != nil || record.Started.Before(began) {
		return move
	}
	move.Handoff = record.ID
	move.Seconds = record.Seconds
	move.DowntimeSeconds = record.DowntimeSeconds
	move.SentBytes = record.Bytes.Sent
	move.Warnings = append(move.Warnings, record.Warnings...)
	if move.Outcome == control.Moved && record.Error != "" {
		move.Outcome = control.Unsettled
		move.Reasons = []string{record.Error}
	}
	return move
}

func printMoves(w io.Writer, moves []control.Move) {
	if len(moves) == 0 {
		row(w, "This host has no guest.")
	}
	for _, move := range moves {
		switch {
		case move.Outcome == control.Stayed:
			row(w, fmt.Sprintf("Domain %q stays here.", move.Domain))
		case move.Outcome == control.Unsettled:
			row(w, fmt.Sprintf("Domain %q is not known to be here, or on %s.", move.Domain, move.Peer))
		case move.Handoff == "":
			row(w, fmt.Sprintf("Domain %q moved to %s.", move.Domain, move.Peer))
		case move.Flags == "":
			row(w, fmt.Sprintf("Domain %q moved to %s in %.1f s, shut off, with %s sent.", move.Domain, move.Peer, move.Seconds, size(move.SentBytes)))
		default:
			row(w, fmt.Sprintf("Domain %q moved to %s in %.1f s, paused for %.2f s, with %s sent.",
				move.Domain, move.Peer, move.Seconds, move.DowntimeSeconds, size(move.SentBytes)))
		}
		for _, reason := range move.Reasons {
			row(w, "", "reason", reason)
		}
		for _, warning := range move.Warnings {
			row(w, "", "warning", warning)
		}
	}
}
