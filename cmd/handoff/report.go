package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/durable"
)

func reportCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "report [HANDOFF|DOMAIN]", Short: "Show how a handoff from this host went; the latest, by default"}
	listing(cmd, func() (control.Record, error) { return findRecord(cmd.Flags().Arg(0)) }, printRecord)
	cmd.Args = cobra.MaximumNArgs(1)
	return cmd
}

func findRecord(key string) (control.Record, error) {
	paths, err := filepath.Glob(control.RecordPath(config.StateDir, "*"))
	for _, path := range slices.Backward(paths) {
		record, failure := durable.Load[control.Record](path)
		if err = cmp.Or(err, failure); failure == nil && slices.Contains([]string{"", record.ID, record.Domain, record.UUID}, key) {
			return record, nil
		}
	}
	return control.Record{}, cmp.Or(err, errors.New("this host has no record of such a handoff; records are kept at the source"))
}

func printRecord(w io.Writer, r control.Record) {
	size := func(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) }
	row(w, "Handoff", r.ID+" of "+r.Domain+" to "+r.Peer+", "+r.Started.Local().Format(time.DateTime))
	row(w, "Result", cmp.Or(r.Error, "moved"))
	for _, warning := range r.Warnings {
		row(w, "Warning", warning)
	}
	row(w, "Time", fmt.Sprintf("%.1f s, paused for %.2f s, in %d passes over memory", r.Seconds, r.DowntimeSeconds, r.Passes))
	row(w, "Sent", size(r.Bytes.Sent)+" for "+size(r.Bytes.Input))
	row(w, "Saved", fmt.Sprintf("%s zeroes, %s in bases, %s sent before, %s by deltas, %s by compression",
		size(r.Bytes.Zero), size(r.Bytes.Base), size(r.Bytes.History), size(r.Bytes.Delta), size(r.Bytes.Compression)))
	for _, use := range r.Modes {
		row(w, "Mode", fmt.Sprintf("%s for %s, at %.1f MB/s a core, to %.3f of its size", use.Mode, size(use.Bytes), 1e3/use.P, use.R))
	}
}
