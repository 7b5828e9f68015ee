package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

func replicaTestCommand() *cobra.Command {
	var at string
	var ends bool
	cmd := &cobra.Command{
		Use:   "test DOMAIN|ID [--at TIME | --end]",
		Short: "Start a throwaway copy of a guest from the replica that this host keeps",
		Long: `Start a throwaway copy of a guest from the replica that this host keeps.

The copy is the transient domain DOMAIN-test. It has a new UUID, writes only to
overlays, and is on the isolated network handoff-test. Rounds go on meanwhile.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if ends {
				return endReplicaTest(cmd, args[0])
			}
			when, err := parsePointTime(at, time.Now())
			if err != nil {
				return fmt.Errorf("%w: --at: %w", errUsage, err)
			}
			return startReplicaTest(cmd, args[0], when)
		},
	}
	cmd.Flags().StringVar(&at, "at", "", `take the newest point up to this time, such as "2026-12-21 09:15" or "09:15"`)
	cmd.Flags().BoolVar(&ends, "end", false, "stop the copy, and delete all that it has written")
	cmd.MarkFlagsMutuallyExclusive("at", "end")
	return cmd
}

func startReplicaTest(cmd *cobra.Command, key string, at time.Time) error {
	before, err := changeReplica(cmd, key, control.Incoming, control.ReplicaChange{TestsAt: at})
	if err != nil {
		return err
	}
	replica, err := askForReplica(before.Key(), control.Incoming)
	if err != nil {
		return err
	}
	if replica.Test == nil {
		return fmt.Errorf("the copy has started, and stopped at once; see /var/log/libvirt/qemu/%s-test.log", replica.Domain)
	}
	printReplicaTest(cmd.OutOrStdout(), replica)
	return nil
}

func printReplicaTest(w io.Writer, replica control.Replica) {
	test := replica.Test
	row(w, fmt.Sprintf("Domain %q runs on the point of %s.", test.Domain, localTime(test.Point)))
	if test.Network != "" {
		row(w, fmt.Sprintf("Its interfaces are on the isolated network %q.", test.Network))
	}
	if len(test.LeftOut) > 0 {
		row(w, "It lacks the guest's "+strings.Join(test.LeftOut, ", ")+".")
	}
	row(w, fmt.Sprintf("`handoff replica test %s --end` removes it.", cmp.Or(replica.ID, replica.Domain)))
}

func endReplicaTest(cmd *cobra.Command, key string) error {
	before, err := changeReplica(cmd, key, control.Incoming, control.ReplicaChange{EndsTest: true})
	switch {
	case err != nil:
		return err
	case before.Test == nil:
		row(cmd.OutOrStdout(), fmt.Sprintf("The replica of %q has no test.", before.Domain))
	default:
		row(cmd.OutOrStdout(), fmt.Sprintf("Domain %q is removed, with all that it has written.", before.Test.Domain))
	}
	return nil
}

func localTime(t time.Time) string { return t.Local().Format(time.DateTime) }

// parsePointTime takes "" for the newest point, and a time of day for the latest such moment.
func parsePointTime(text string, now time.Time) (time.Time, error) {
	if text == "" {
		return now.AddDate(100, 0, 0), nil // The clock may have been set back since the newest point.
	}
	for _, layout := range []string{time.DateTime, "2006-01-02 15:04", time.RFC3339} {
		if at, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return at, nil
		}
	}
	for _, layout := range []string{time.TimeOnly, "15:04"} {
		clock, err := time.Parse(layout, text)
		if err != nil {
			continue
		}
		at := time.Date(now.Year(), now.Month(), now.Day(), clock.Hour(), clock.Minute(), clock.Second(), 0, now.Location())
		if at.After(now) {
			return at.AddDate(0, 0, -1), nil
		}
		return at, nil
	}
	return time.Time{}, fmt.Errorf(`%q is no time such as "2026-12-21 09:15:02" or "09:15"`, text)
}
