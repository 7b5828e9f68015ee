package main

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func moveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "move " + selectionUsage,
		Short: "Move guests to a peer, with the flags that suit each",
		Long: `Move guests to a peer, with the flags that suit each.

Each guest is checked, and then migrated by libvirt, as with virsh migrate. One that
is shut off moves with its files. A guest ends up defined at the peer alone, and its
autostart, snapshots and checkpoints go with it. Its old disks stay on this host.

On a slow link guests go one after the other. Ctrl-C aborts the moves that can still
be aborted. The daemon does the work, so a move goes on if this command is killed.

It exits 1 unless every guest has moved.`,
		Example: `  handoff move --all edge2 --dry-run
  handoff move web edge2 --detach --retry 12h --bandwidth "4 Mbit/s"`,
	}
	m := &moveRequest{cmd: cmd, guests: newSelection(cmd), jobs: newJobFlags(cmd, control.MoveKind)}
	cmd.Flags().BoolVar(&m.jobs.order.KeepsSource, "keep-source", false,
		"leave each guest's definition on this host, without autostart")
	cmd.Flags().BoolVar(&m.jobs.order.Trims, "trim", false,
		"first have each guest discard its deleted files and free memory, through its agent and its balloon")
	cmd.Flags().Uint16Var(&m.jobs.atOnce, "parallel", 0, "move up to `N` guests at once, however slow the link is")
	isDryRun := cmd.Flags().Bool("dry-run", false, "only show the order, and each guest's bytes, time and obstacles")
	cmd.MarkFlagsMutuallyExclusive("dry-run", "detach")
	addJSONFlag(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		if err := m.jobs.parse(); err != nil {
			return err
		}
		if *isDryRun {
			return m.dryRun()
		}
		return m.run()
	}
	return cmd
}

// A moveRequest is one `handoff move`.
type moveRequest struct {
	cmd    *cobra.Command
	guests *selection
	jobs   *jobFlags
	// printed has, by job, the moves that were printed while others went on.
	printed map[string]control.Move
}

func (m *moveRequest) run() error {
	batch, err := m.plan()
	switch {
	case err != nil && wantsJSON(m.cmd) && !m.jobs.order.IsDetached:
		return errors.Join(err, show(m.cmd, noneMoved(m.guests.names(), m.guests.peer(), err), printMoves))
	case err != nil:
		return err
	case m.jobs.order.IsDetached:
		return batch.detach()
	}
	m.printed = map[string]control.Move{}
	ended, err := batch.run(m.printEarly)
	if err != nil {
		return err
	}
	moves := m.stillToPrint(ended)
	if len(moves) > 0 || len(ended) == 0 {
		if err := show(m.cmd, moves, printMoves); err != nil {
			return err
		}
	}
	left := slices.DeleteFunc(slices.Clone(ended), func(job control.Job) bool { return job.State == control.JobDone })
	if len(left) > 0 {
		return fmt.Errorf("%d of %d guests have not moved", len(left), len(ended))
	}
	return nil
}

// plan checks no guest. The daemon does that when its turn comes, so that the check is fresh.
func (m *moveRequest) plan() (*batch, error) {
	client, err := newPeerClient(m.cmd, m.guests.peer())
	if err != nil {
		return nil, err
	}
	if _, err := daemonClient().Status(); err != nil {
		return nil, err
	}
	guests, err := m.guests.find(true)
	return m.jobs.forGuests(client, guests), err
}

func (m *moveRequest) printEarly(job control.Job, othersGoOn bool) {
	if job.HasEnded() && othersGoOn && !wantsJSON(m.cmd) {
		m.printed[job.ID] = job.Outcome()
		_ = show(m.cmd, []control.Move{job.Outcome()}, printMoves) // The moves go on, even if nobody reads this.
	}
}

// stillToPrint repeats a move only if its event scripts have since added a warning.
func (m *moveRequest) stillToPrint(ended []control.Job) []control.Move {
	moves := []control.Move{}
	for _, job := range ended {
		if early, isPrinted := m.printed[job.ID]; !isPrinted || len(job.Move.Warnings) > len(early.Warnings) {
			moves = append(moves, *job.Move)
		}
	}
	return moves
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
		row(w, "This host has no guest to move.")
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
