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
		Short: "Check this host and its peers, and say how to mend what is wrong",
		Long:  "Check this host and its peers, and say how to mend what is wrong. It exits 1 if it finds a problem; advice is none.",
	}
	var findings []doctor.Finding
	examine := listing(cmd, func() ([]doctor.Finding, error) {
		settings, err := loadSettings()
		findings = doctor.Examine(cmd.Context(), settings, err)
		return findings, nil
	}, func(w io.Writer, findings []doctor.Finding) {
		for _, f := range findings {
			row(w, string(f.Level), f.Check, f.Found)
			if f.Fix != "" {
				row(w, "", "", "fix: "+f.Fix)
			}
		}
	}).RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := examine(cmd, args); err != nil {
			return err
		}
		if slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Level == doctor.Problem }) {
			return errors.New("this host has problems")
		}
		return nil
	}
	return cmd
}
