package main

import (
	"cmp"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func statusCommand() *cobra.Command {
	cmd := listing(&cobra.Command{
		Use:   "status",
		Short: "Show the daemon, tracked disks, tethers, replicas, jobs and handoffs",
		Long: "Show the daemon, tracked disks, tethers, replicas, jobs and handoffs. " +
			"It exits 0 exactly when the daemon answers.",
	}, daemonClient().Status, printStatus)
	watching := cmd.Flags().Bool("watch", false, "follow the jobs and handoffs, until interrupted")
	once := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !*watching {
			return once(cmd, args)
		}
		return watch(cmd)
	}
	return cmd
}

func printStatus(w io.Writer, status control.Status) {
	row(w, "The daemon listens on "+status.Listen+". Peers: "+cmp.Or(strings.Join(status.Peers, ", "), "none")+".")
	if len(status.Disks) > 0 {
		row(w)
		row(w, "TRACKED DISK", "BASE")
	}
	for _, disk := range status.Disks {
		row(w, disk.Path, cmp.Or(disk.Problem, disk.Base, "-"))
	}
	if len(status.Tethers) > 0 {
		row(w)
		printTethers(w, status.Tethers)
	}
	if len(status.Replicas) > 0 {
		row(w)
		printReplicas(w, status.Replicas)
	}
	status.Jobs = slices.DeleteFunc(status.Jobs, isResting)
	row(w)
	for _, problem := range status.Problems {
		row(w, "Problem: "+problem)
	}
	printJobs(w, status.Jobs)
	switch {
	case len(status.Handoffs) > 0:
		printHandoffs(w, status.Handoffs)
	case len(status.Jobs) == 0:
		row(w, nothingUnderWay)
	}
}

func printJobs(w io.Writer, jobs []control.Job) {
	if len(jobs) == 0 {
		return
	}
	row(w, "JOB", "KIND", "NAME", "PEER", "STATE", "TIME", "SENT", "LIMIT")
	for _, job := range jobs {
		sent, limit := job.SentBytes, "-"
		if job.Transfer != nil {
			sent += job.Transfer.SentBytes
		}
		if job.Limit != nil {
			limit = describeLimit(*job.Limit)
		}
		row(w, job.ID, string(job.Kind), job.Name, towards(job.Direction)+" "+job.Peer, string(job.State),
			time.Since(job.Started).Round(time.Second).String(), size(sent), limit)
	}
	for _, job := range jobs {
		switch {
		case job.State == control.JobWaiting:
			row(w, job.ID+": "+describeWait(job))
		case job.Transfer == nil:
		case job.Transfer.Phase == control.Trimming:
			row(w, job.ID+": trimming the guest")
		case job.Kind != control.MoveKind && job.Transfer.LinkDown != nil:
			row(w, job.ID+": "+describeOutage(*job.Transfer.LinkDown))
		}
	}
	row(w)
}

func describeLimit(bitsPerSecond float64) string {
	if bitsPerSecond == 0 {
		return "unlimited"
	}
	return rate(bitsPerSecond)
}

func printHandoffs(w io.Writer, handoffs []control.Handoff) {
	row(w, "HANDOFF", "DOMAIN", "DIRECTION", "PEER", "PHASE", "TIME", "SENT")
	for _, h := range handoffs {
		sent := "-"
		if h.InputBytes > 0 {
			sent = size(h.SentBytes) + " for " + size(cmp.Or(h.DataBytes, h.InputBytes))
		} else if h.SentBytes > 0 {
			sent = size(h.SentBytes)
		}
		row(w, h.ID, h.Domain, string(h.Direction), h.Peer, string(h.Phase),
			time.Since(h.Started).Round(time.Second).String(), sent)
	}
	for _, h := range handoffs {
		for _, remark := range append(h.Warnings, h.Problem) {
			if remark != "" {
				row(w, h.ID+": "+strings.ReplaceAll(remark, "\n", "; "))
			}
		}
		if h.LinkDown != nil {
			row(w, h.ID+": "+describeOutage(*h.LinkDown))
		}
		if h.Phase == control.Unknown {
			row(w, h.ID+": the outcome is unknown. If the hosts cannot settle it, see `handoff resolve --help`.")
		}
	}
}
