package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"handoff/internal/app/doctor"
	"handoff/internal/app/overlay"
	"handoff/internal/control"
	"handoff/internal/peers"
	"handoff/internal/peers/groups"
	"handoff/storage"
)

type printable interface {
	control.Status | control.Record | control.Estimate | overlay.Info | peers.Map |
		[]control.Check | []control.Move | []peers.Peer | []baseListing |
		[]storage.CacheEntry | []doctor.Finding | []groups.Membership | []control.Tether |
		[]control.Estimate | []control.JobOrder | []plannedMove | history | []control.Leftover |
		[]control.Replica | []control.RecoveryPoint
}

func addJSONFlag(cmd *cobra.Command) { cmd.Flags().Bool("json", false, "print JSON") }

func wantsJSON(cmd *cobra.Command) bool {
	asJSON, _ := cmd.Flags().GetBool("json") // A command without the flag prints none.
	return asJSON
}

// show prints a value as JSON or as a table.
func show[T printable](cmd *cobra.Command, value T, table func(io.Writer, T)) error {
	if wantsJSON(cmd) {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(value)
	}
	columns := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	table(columns, value)
	return columns.Flush()
}

// printer gives a command the flag --json, and returns show for it.
func printer[T printable](cmd *cobra.Command, table func(io.Writer, T)) func(T) error {
	addJSONFlag(cmd)
	return func(value T) error { return show(cmd, value, table) }
}

// listing makes a command print what fetch returns. The command takes no arguments, unless it says otherwise.
func listing[T printable](cmd *cobra.Command, fetch func() (T, error), table func(io.Writer, T)) *cobra.Command {
	show := printer(cmd, table)
	if cmd.Args == nil {
		cmd.Args = cobra.NoArgs
	}
	cmd.RunE = func(*cobra.Command, []string) error {
		value, err := fetch()
		if err != nil {
			return err
		}
		return show(value)
	}
	return cmd
}

func row(w io.Writer, cells ...string) {
	for i, cell := range cells {
		cells[i] = quoteIfUnsafe(cell)
	}
	fmt.Fprintln(w, strings.Join(cells, "\t"))
}

// remarks prints each text as an indented row, beneath the guest that it is about.
func remarks(w io.Writer, kind string, texts []string) {
	for _, text := range texts {
		row(w, "", kind, text)
	}
}

// quoteIfUnsafe quotes any text that could move the terminal's cursor.
func quoteIfUnsafe(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

func size(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) }

func rate(bitsPerSecond float64) string { return humanize.SIWithDigits(bitsPerSecond, 1, "bit/s") }

// span writes a length of time in whole seconds.
func span(seconds float64) string { return (time.Duration(max(seconds, 1)) * time.Second).String() }
