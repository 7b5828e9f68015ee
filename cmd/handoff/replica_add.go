package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/ownership"
	"handoff/internal/retention"
	"handoff/internal/trim"
	"handoff/internal/virt"
	"handoff/migrate"
)

type replicaFlags struct {
	every, keep, bandwidth string
	excluded, seeds        []string
	quiesces, trims        bool
}

func replicaAddCommand() *cobra.Command {
	var flags replicaFlags
	cmd := &cobra.Command{
		Use:   "add DOMAIN PEER",
		Short: "Start to keep a copy of a guest's disks at a peer",
		Long: `Start to keep a copy of a guest's disks at a peer.

The daemon sends the first copy, and then the changes in rounds. Each round ends in a
recovery point: all of the disks at one instant, as qcow2 images. This goes on through
restarts, reboots and outages, until "handoff replica remove".`,
		Example: "  handoff replica add web edge2 --every 5m --keep 12,24h,7d",
		Args:    cobra.ExactArgs(2),
		RunE:    func(cmd *cobra.Command, args []string) error { return addReplica(cmd, args[0], args[1], flags) },
	}
	cmd.Flags().StringVar(&flags.every, "every", "5m", "how often a round begins; at least 30s")
	cmd.Flags().StringVar(&flags.keep, "keep", retention.Default().String(),
		`which points the peer keeps; "12,24h,7d" is the last 12, one an hour for a day, and one a day for a week`)
	cmd.Flags().StringVar(&flags.bandwidth, "bandwidth", "", `a cap, such as "5 Mbit/s", in place of the configuration's`)
	cmd.Flags().StringSliceVar(&flags.excluded, "exclude", nil, "the targets of disks to leave out, such as vdb")
	cmd.Flags().BoolVar(&flags.quiesces, "quiesce", false,
		"freeze the guest's file systems through its agent for each point")
	cmd.Flags().BoolVar(&flags.trims, "trim", false,
		"have the guest discard its deleted files through its agent, before the first copy")
	cmd.Flags().StringArrayVar(&flags.seeds, "seed", nil,
		"[DISK=]PATH of an older copy of a disk at the peer, so that only what differs is sent")
	return cmd
}

func (f replicaFlags) parse() (plan control.ReplicaPlan, limit *float64, err error) {
	var every config.Duration
	if err := every.UnmarshalText([]byte(f.every)); err != nil {
		return plan, nil, err
	}
	if every.Duration < control.ShortestReplicaInterval {
		return plan, nil, errors.New("--every must be at least 30s")
	}
	plan = control.ReplicaPlan{EverySeconds: every.Seconds(), Excluded: f.excluded, Seeds: map[string]string{}}
	if plan.Keep, err = retention.Parse(f.keep); err != nil {
		return plan, nil, err
	}
	for _, seed := range f.seeds {
		target, path := "", seed
		if !filepath.IsAbs(seed) {
			target, path, _ = strings.Cut(seed, "=")
		}
		if !filepath.IsAbs(path) || plan.Seeds[target] != "" {
			return plan, nil, fmt.Errorf("--seed %s: give one absolute path for each disk, as in vda=/srv/web.img", seed)
		}
		plan.Seeds[target] = path
	}
	if f.bandwidth != "" {
		limit, err = parseLimit(f.bandwidth)
	}
	return plan, limit, err
}

func addReplica(cmd *cobra.Command, domain, peer string, flags replicaFlags) error {
	plan, limit, err := flags.parse()
	if err != nil {
		return fmt.Errorf("%w: %w", errUsage, err)
	}
	client, err := newPeerClient(cmd, peer)
	if err != nil {
		return err
	}
	err = withDomain(domain, func(_ *virt.Conn, found virt.Domain) error {
		domain, plan.UUID = found.Name(), found.UUID()
		return nil
	})
	if err != nil {
		return err
	}
	status, err := daemonClient().Status()
	if err != nil {
		return err
	}
	if existing, err := findReplica(status, plan.UUID, control.Outgoing); err == nil {
		return fmt.Errorf("domain %q has a replica on %s already. To change it, remove it and add it again, "+
			"which keeps its points", domain, existing.Peer)
	}
	plan.Peer = client.Peer
	added, err := client.AddReplica(cmd.Context(), plan)
	if err != nil {
		return fmt.Errorf("domain %q: %w", domain, err)
	}
	order := control.JobOrder{
		ID: jobs.NewID(), Batch: jobs.NewID(), Kind: control.ReplicaKind, Name: domain, UUID: plan.UUID,
		Peer: plan.Peer, PeerKey: ownership.PeerNamed(client.Settings, plan.Peer).Key,
		EverySeconds: plan.EverySeconds, Excluded: plan.Excluded, Quiesces: flags.quiesces,
		Trims: flags.trims, Limit: limit, IsDetached: true,
	}
	// The estimate comes first, since it measures the link.
	outlook := describeFirstRound(cmd, client, order, added, len(plan.Seeds) > 0)
	if flags.trims {
		scope := trim.Scope{Disks: true, Excluded: plan.Excluded}
		added.Warnings = append(added.Warnings, foreseeTrim(cmd.Context(), plan.UUID, scope)...)
	}
	if cmd.Context().Err() != nil {
		return fmt.Errorf("domain %q is not replicated, since the command was interrupted", domain)
	}
	if err := daemonClient().StartJobs(control.JobsCall{Orders: []control.JobOrder{order}}); err != nil {
		return err
	}
	out := cmd.OutOrStdout()
	row(out, fmt.Sprintf("Replicating %s of domain %q to %s, in %s, every %s.",
		strings.Join(added.Disks, ", "), domain, plan.Peer, added.Directory, span(plan.EverySeconds)))
	row(out, outlook)
	if flags.trims {
		row(out, "That is without --trim, which may spare some of it.")
	}
	// A failure of the check is no failure of the replica, and `handoff check` shows it.
	if check, _ := client.CheckMove(cmd.Context(), plan.UUID); check.WhyNotByReplica != "" {
		added.Warnings = append(added.Warnings, check.WhyNotByReplica)
	}
	for _, warning := range added.Warnings {
		row(cmd.ErrOrStderr(), "handoff: warning: "+warning)
	}
	return nil
}

func describeFirstRound(
	cmd *cobra.Command, client migrate.Courier, order control.JobOrder, added control.ReplicaAdded, hasSeed bool,
) string {
	if hasSeed || added.Points > 0 {
		return fmt.Sprintf("The first round compares %s with what the peer has, and sends what differs.",
			size(added.DataBytes))
	}
	if order.Limit != nil {
		client.Bandwidth, client.IgnoresSettings = int64(*order.Limit/8), true
	}
	estimate, err := client.EstimateDisks(cmd.Context(), order.UUID, added.Disks)
	if err != nil {
		return fmt.Sprintf("The first copy has %s of data. Its time cannot be estimated: %v", size(added.DataBytes), err)
	}
	return fmt.Sprintf("The first copy will send about %s, and take about %s.",
		size(estimate.Bytes), span(estimate.Seconds))
}
