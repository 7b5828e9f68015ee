package main

import (
	"errors"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"handoff/internal/app/doctor"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this host and its peers, and say how to fix what is wrong",
		Long: `Check this host and its peers, and say how to fix what is wrong.

It exits 1 if it finds a problem. Advice does not count as a problem.`,
		Args: cobra.NoArgs,
	}
	show := printer(cmd, printFindings)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings, err := loadSettings()
		if err == nil {
			useDaemonsLinks(cmd.Context(), settings)
		}
		findings := doctor.Examine(cmd.Context(), settings, err)
		if err := show(findings); err != nil {
			return err
		}
		if slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Level == doctor.Problem }) {
			return errors.New("this host has problems")
		}
		return nil
	}
	return cmd
}

func printFindings(w io.Writer, findings []doctor.Finding) {
	for _, f := range findings {
		row(w, string(f.Level), f.Check, f.Found)
		if f.Fix != "" {
			row(w, "", "", "fix: "+f.Fix)
		}
	}
}
