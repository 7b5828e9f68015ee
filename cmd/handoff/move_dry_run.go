package main

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/trim"
	"handoff/migrate"
)

// A plannedMove is what `handoff move` would do with a guest.
type plannedMove struct {
	control.Check
	// Estimate is absent for a guest that has an obstacle, or that cannot be read ahead.
	Estimate *control.Estimate `json:"estimate,omitempty"`
}

func (m *moveRequest) dryRun() error {
	client, err := newPeerClient(m.cmd, m.guests.peer())
	if err != nil {
		return err
	}
	if limit := m.jobs.order.Limit; limit != nil {
		client.Bandwidth, client.IgnoresSettings = int64(*limit/8), true
	}
	guests, err := m.guests.find(true)
	if err != nil {
		return err
	}
	planned, refused := []plannedMove{}, 0
	for _, guest := range guests {
		move, err := planMove(m.cmd.Context(), client, guest.UUID)
		if err != nil {
			return err
		}
		if m.jobs.order.Trims && len(move.Obstacles) == 0 {
			move.Warnings = append(move.Warnings, foreseeTrim(m.cmd.Context(), guest.UUID, trim.ForMove(move.Check))...)
			move.Warnings = append(move.Warnings, "its estimate is without --trim, which may spare some of it")
		}
		planned = append(planned, move)
		if len(move.Obstacles) > 0 {
			refused++
		}
	}
	if err := show(m.cmd, planned, printPlan); err != nil || refused == 0 {
		return err
	}
	return fmt.Errorf("%d of %d guests cannot move", refused, len(planned))
}

func planMove(ctx context.Context, client migrate.Courier, uuid string) (move plannedMove, err error) {
	move.Check, err = client.CheckMove(ctx, uuid)
	if err != nil || len(move.Obstacles) > 0 {
		return move, err
	}
	estimateMove := client.EstimateMove
	if move.IsIncomplete {
		move.Warnings = append(move.Warnings, "its estimate also counts the part of its disks that the peer has already")
	} else if move.IsByReplica {
		estimateMove = client.EstimateByReplica
		move.Warnings = append(move.Warnings, "its estimate leaves out what its replica lacks; see `handoff replica list`")
	}
	estimate, err := estimateMove(ctx, uuid)
	if err != nil {
		move.Warnings = append(move.Warnings, "it cannot be estimated: "+err.Error())
		return move, context.Cause(ctx)
	}
	move.Estimate = &estimate
	if estimate.Warning != "" {
		move.Warnings = append(move.Warnings, "in its estimate, "+estimate.Warning)
	}
	return move, nil
}

func foreseeTrim(ctx context.Context, uuid string, scope trim.Scope) (warnings []string) {
	return trim.NewGuest(config.StateDir, uuid).Foresee(ctx, scope)
}

func printPlan(w io.Writer, planned []plannedMove) {
	if len(planned) == 0 {
		row(w, "This host has no guest to move.")
		return
	}
	var total control.Estimate
	estimated := 0
	row(w, "DOMAIN", "MOVES BY", "TO SEND", "TIME", "PAUSE")
	for _, move := range planned {
		way := cmp.Or(move.Flags, "its files")
		if move.IsByReplica {
			way = "its replica"
		}
		switch e := move.Estimate; {
		case len(move.Obstacles) > 0:
			row(w, move.Domain, "cannot move", "-", "-", "-")
		case e == nil:
			row(w, move.Domain, way, "?", "?", "?")
		default:
			row(w, move.Domain, way, size(e.Bytes), span(e.Seconds), fmt.Sprintf("%.1f s", e.DowntimeSeconds))
			total.Bytes += e.Bytes
			total.Seconds += e.Seconds
			estimated++
		}
	}
	if estimated > 0 {
		printTotal(w, estimated, total)
	}
	for _, move := range planned {
		if len(move.Obstacles)+len(move.Warnings) > 0 {
			row(w, fmt.Sprintf("Domain %q:", move.Domain))
		}
		remarks(w, "obstacle", move.Obstacles)
		remarks(w, "warning", move.Warnings)
	}
}
