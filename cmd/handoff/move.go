package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func moveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "move {DOMAIN... | --all} PEER",
		Short: "Move guests to a peer, with the flags that suit each",
		Long: `Move guests to a peer, with the flags that suit each.

Each guest is checked, and then migrated by libvirt, as with virsh migrate. One that
is shut off moves with its files. A guest ends up defined at the peer alone, and its
autostart, snapshots and checkpoints go with it. Its old disks stay on this host.
On a slow link guests go one after the other. Ctrl-C aborts the moves that can still
be aborted. The daemon does the work, so a move goes on if this command is killed.

It exits 1 unless every guest has moved.`,
	}
	all := cmd.Flags().Bool("all", false, "move every guest of this host")
	keepSource := cmd.Flags().Bool("keep-source", false,
		"leave each guest's definition on this host, without autostart")

	show := printer(cmd, printMoves)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if *all {
			return cobra.ExactArgs(1)(cmd, args)
		}
		return cobra.MinimumNArgs(2)(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		names, peer := args[:len(args)-1], args[len(args)-1]
		moves, err := moveGuests(cmd, names, peer, *all, *keepSource)
		if asJSON, _ := cmd.Flags().GetBool("json"); err != nil && asJSON {
			return errors.Join(err, show(noneMoved(names, peer, err)))
		} else if err != nil {
			return err
		}
		if err := show(moves); err != nil {
			return err
		}
		hasMoved := func(move control.Move) bool { return move.Outcome == control.Moved }
		left := slices.DeleteFunc(slices.Clone(moves), hasMoved)
		if len(left) > 0 {
			return fmt.Errorf("%d of %d guests have not moved", len(left), len(moves))
		}
		return nil
	}
	return cmd
}

// moveGuests returns an error only before it has moved any guest.
func moveGuests(cmd *cobra.Command, names []string, peer string, all, keepSource bool) ([]control.Move, error) {
	client, err := newPeerClient(cmd, peer)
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
	var wasFast atomic.Bool
	isFast := func() bool {
		status, _ := daemonClient().Status() // Without the daemon, the moves fail and say so.
		return wasFast.Load() || showsFastLink(status.Handoffs, client.Peer)
	}
	inTurn(cmd.Context(), len(guests), client.Settings.MaxHandoffs, isFast, func(i int) {
		moves[i] = client.Move(cmd.Context(), guests[i].UUID, keepSource)
		moves[i].Domain = guests[i].Name
		if id := moves[i].Handoff; id != "" {
			if report, err := findReport(id); err == nil && hadFastLink(report) {
				wasFast.Store(true)
			}
		}
	})
	return moves, nil
}

// noneMoved is the answer for each named guest when the command fails before any move.
func noneMoved(names []string, peer string, cause error) []control.Move {
	moves := []control.Move{}
	for _, name := range names {
		moves = append(moves, control.Move{
			Domain: name, Peer: peer, Outcome: control.Stayed, Reasons: []string{cause.Error()}, Warnings: []string{},
		})
	}
	return moves
}

func printMoves(w io.Writer, moves []control.Move) {
	if len(moves) == 0 {
		row(w, "This host has no guest.")
	}
	for _, move := range moves {
		switch {
		case move.IsElsewhere:
			row(w, fmt.Sprintf("Domain %q is not this command's to move.", move.Domain))
		case move.Outcome == control.Stayed:
			row(w, fmt.Sprintf("Domain %q stays here.", move.Domain))
		case move.Outcome == control.Unsettled:
			row(w, fmt.Sprintf("Domain %q is not known to be here, or on %s.", move.Domain, move.Peer))
		case move.Handoff == "":
			row(w, fmt.Sprintf("Domain %q moved to %s.", move.Domain, move.Peer))
		case move.Flags == "":
			row(w, fmt.Sprintf("Domain %q moved to %s in %.1f s, shut off, with %s sent.",
				move.Domain, move.Peer, move.Seconds, size(move.SentBytes)))
		default:
			row(w, fmt.Sprintf("Domain %q moved to %s in %.1f s, paused for %.2f s, with %s sent.",
				move.Domain, move.Peer, move.Seconds, move.DowntimeSeconds, size(move.SentBytes)))
		}
		remarks(w, "reason", move.Reasons)
		remarks(w, "warning", move.Warnings)
	}
}
