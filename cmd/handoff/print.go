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
		[]control.Check | []control.Move | []peers.Peer | []baseListing | []storage.CacheEntry | []doctor.Finding | []groups.Membership |
		[]control.Tether
}

// listing makes a command print what fetch returns, as a table or with --json.
func listing[T printable](cmd *cobra.Command, fetch func() (T, error), table func(io.Writer, T)) *cobra.Command {
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		value, err := fetch()
		if err != nil {
			return err
		}
		if *asJSON {
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(value)
		}
		columns := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		table(columns, value)
		return columns.Flush()
	}
	return cmd
}

func row(w io.Writer, cells ...string) {
	for i, cell := range cells {
		cells[i] = harmless(cell)
	}
	fmt.Fprintln(w, strings.Join(cells, "\t"))
}

// harmless quotes any text that could move the terminal's cursor.
func harmless(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

func size(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) }

func rate(bitsPerSecond float64) string { return humanize.SIWithDigits(bitsPerSecond, 1, "bit/s") }
