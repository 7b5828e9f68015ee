package main

import (
	"cmp"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func statusCommand() *cobra.Command {
	cmd := listing(&cobra.Command{
		Use:   "status",
		Short: "Show the daemon, tracked disks, tethers and handoffs",
		Long:  "Show the daemon, tracked disks, tethers and handoffs. It exits 0 exactly when the daemon answers.",
	}, daemonClient().Status, printStatus)
	watching := cmd.Flags().Bool("watch", false, "follow the handoffs, until interrupted")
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
	row(w)
	for _, problem := range status.Problems {
		row(w, "Problem: "+problem)
	}
	if len(status.Handoffs) == 0 {
		row(w, "No handoff is under way.")
		return
	}
	row(w, "HANDOFF", "DOMAIN", "DIRECTION", "PEER", "PHASE", "TIME", "SENT")
	for _, h := range status.Handoffs {
		sent := "-"
		if h.InputBytes > 0 {
			sent = size(h.SentBytes) + " for " + size(h.InputBytes)
		}
		row(w, h.ID, h.Domain, string(h.Direction), h.Peer, string(h.Phase),
			time.Since(h.Started).Round(time.Second).String(), sent)
	}
	for _, h := range status.Handoffs {
		for _, remark := range append(h.Warnings, h.Problem) {
			if remark != "" {
				row(w, h.ID+": "+strings.ReplaceAll(remark, "\n", "; "))
			}
		}
		if h.Phase == control.Unknown {
			row(w, h.ID+": the outcome is unknown. If the hosts cannot settle it, see `handoff resolve --help`.")
		}
	}
}
