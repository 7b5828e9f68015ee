package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"handoff/internal/app/report"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/scriptlog"
)

func reportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "report [HANDOFF|DOMAIN]",
		Short: "Show how a handoff from this host went; the latest, by default",
		Args:  cobra.MaximumNArgs(1),
	}
	show := printer(cmd, printReport)
	asHTML := cmd.Flags().Bool("html", false, "print one self-contained page, with charts")
	cmd.MarkFlagsMutuallyExclusive("html", "json")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		record, err := findReport(cmd.Flags().Arg(0))
		if err != nil {
			return err
		}
		if *asHTML {
			return report.Write(cmd.OutOrStdout(), record)
		}
		return show(record)
	}
	return cmd
}

func findReport(key string) (control.Record, error) {
	paths, err := filepath.Glob(control.RecordPath(config.StateDir, "*"))
	for _, path := range slices.Backward(paths) {
		record, failure := durable.Load[control.Record](path)
		err = cmp.Or(err, failure)
		if failure == nil && slices.Contains([]string{"", record.ID, record.Domain, record.UUID}, key) {
			record.Warnings = append(record.Warnings, scriptlog.Store(config.StateDir).Warnings(record.ID)...)
			return record, nil
		}
	}
	absent := errors.New("this host has no record of such a handoff; records are kept at the source")
	return control.Record{}, cmp.Or(err, absent)
}

func printReport(w io.Writer, r control.Record) {
	row(w, "Handoff", r.ID+" of "+r.Domain+" to "+r.Peer+", "+r.Started.Local().Format(time.DateTime))
	row(w, "Result", cmp.Or(r.Error, "moved"))
	for _, warning := range r.Warnings {
		row(w, "Warning", warning)
	}
	if len(r.Phases) == 0 && r.Bytes.Input == 0 {
		return // The daemon was stopped before it recorded any figures.
	}
	row(w, "Time", fmt.Sprintf("%.1f s, paused for %.2f s, in %s over memory",
		r.Seconds, r.DowntimeSeconds, english.Plural(int(r.Passes), "pass", "passes")))
	for _, phase := range r.Phases {
		if phase.Seconds >= 0.005 {
			row(w, "Phase", fmt.Sprintf("%.2f s %s", phase.Seconds, phase.Name))
		}
	}
	row(w, "Sent", size(r.Bytes.Sent)+" for "+size(r.Bytes.Input))
	if r.Bytes.Asked > 0 {
		row(w, "Lookups", size(r.Bytes.Asked)+" of queries and replies")
	}
	for _, saving := range r.Bytes.Savings() {
		if saving.Bytes > 0 {
			row(w, "Saved", size(saving.Bytes)+" "+saving.Words)
		}
	}
	for _, use := range r.Modes {
		row(w, "Mode", fmt.Sprintf("%s for %s, at %.1f MB/s a core, to %.3f of its size",
			use.Mode, size(use.Bytes), 1e3/use.P, use.R))
	}
	if r.Advice != nil {
		row(w, "Advice", r.Advice.String())
	}
}
