package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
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
		[]storage.CacheEntry | []doctor.Finding | []groups.Membership | []control.Tether
}

// printer gives a command the flag --json, and returns a function that prints a value as JSON or as a table.
func printer[T printable](cmd *cobra.Command, table func(io.Writer, T)) func(T) error {
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return func(value T) error {
		if *asJSON {
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(value)
		}
		columns := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		table(columns, value)
		return columns.Flush()
	}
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
