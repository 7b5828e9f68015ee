package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"handoff/internal/lab"
)

var replicaRows = []string{"database", "unchanged", "rate", "cuts", "memory", "stopped", "move"}

// A replicaRun is the rows that were asked for, and their scale.
type replicaRun struct {
	rows []string
	// data is what the largest guest has. The others have a fixed share of it.
	data     int64
	diskSize int64
	format   string
	work     time.Duration
	runs     int
}

func replicasCommand() *cobra.Command {
	var run replicaRun
	var dataMiB, diskGiB int64
	cmd := &cobra.Command{
		Use:       fmt.Sprintf("replicas [%s]...", strings.Join(replicaRows, "|")),
		Short:     "Measure replicas against their targets, beside virtnbdbackup and rsync",
		Args:      cobra.OnlyValidArgs,
		ValidArgs: replicaRows,
	}
	cmd.Flags().Int64Var(&dataMiB, "data", 20<<10, "the largest guest's data, in MiB; the others' is in proportion")
	cmd.Flags().Int64Var(&diskGiB, "disk", 500, `the size of the disks of "unchanged", in GiB`)
	cmd.Flags().StringVar(&run.format, "format", "qcow2", `the disks' format, except for "database" and "unchanged"`)
	cmd.Flags().DurationVar(&run.work, "work", 5*time.Minute, "how long the database works before its round")
	cmd.Flags().IntVar(&run.runs, "runs", 3, `how often "unchanged" and "rate" repeat a round`)
	cmd.RunE = func(cmd *cobra.Command, rows []string) error {
		if dataMiB < 640 || diskGiB<<10 < dataMiB/20 || run.runs < 1 {
			return errors.New("--data must be at least 640, --disk must hold a twentieth of it, and --runs must be at least 1")
		}
		run.rows = rows
		run.data = dataMiB * mib
		run.diskSize = diskGiB * gib
		return run.measure(cmd.Context())
	}
	return cmd
}

func (r replicaRun) wants(row string) bool { return len(r.rows) == 0 || slices.Contains(r.rows, row) }

// share is a part of the largest guest's data, in whole MiB.
func (r replicaRun) share(divisor int64) int64 { return r.data / divisor / mib * mib }

// measure gives each row a lab of its own, so that none inherits another's files, daemons or failure.
func (r replicaRun) measure(ctx context.Context) error {
	fmt.Println("| work | figure | beside | target | result |\n|---|--:|--:|---|---|")
	var failures []error
	for _, row := range []struct {
		name    string
		measure func(*bench)
	}{
		{"database", r.measureDatabase}, {"unchanged", r.measureUnchanged}, {"rate", r.measureRate}, {"cuts", r.measureCuts},
	} {
		if r.wants(row.name) && ctx.Err() == nil {
			failures = append(failures, inFreshLab(ctx, row.name, row.measure))
		}
	}
	return errors.Join(append(failures, r.measureLargeGuest(ctx))...)
}

func inFreshLab(ctx context.Context, name string, measure func(*bench)) error {
	began := time.Now()
	if err := withBench(ctx, lab.Options{}, measure); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	fmt.Fprintf(os.Stderr, "%s took %.0f s\n", name, time.Since(began).Seconds())
	return nil
}

// A verdict is one line of the table.
type verdict struct {
	work, figure, beside, target string
	isMet                        bool
}

func (v verdict) print() {
	result := "missed"
	if v.isMet {
		result = "met"
	}
	fmt.Printf("| %s | %s | %s | %s | %s |\n", v.work, v.figure, v.beside, v.target, result)
}

func megabytes(bytes int64) string { return fmt.Sprintf("%.2f MB", float64(bytes)/1e6) }

func binarySize(bytes int64) string { return humanize.IBytes(uint64(bytes)) }
