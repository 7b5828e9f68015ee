package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/control"
	"handoff/internal/retention"
)

func replicaCommand() *cobra.Command {
	return commandGroup("replica", "Keep a copy of a guest's disks at a peer",
		replicaAddCommand(), replicaSyncCommand(), replicaVerifyCommand(),
		replicaChangeCommand("pause", "Stop a replica's rounds until it is resumed", control.JobChange{Pauses: true}),
		replicaChangeCommand("resume", "Go on with a replica's rounds", control.JobChange{Resumes: true}),
		replicaRemoveCommand(), replicaListCommand(), replicaPointsCommand(), replicaKeepCommand(), replicaDiscardCommand(),
		replicaTestCommand(), replicaPromoteCommand(), replicaResolveCommand(),
	)
}

// findReplica takes a guest's name or UUID, and which of the two hosts a command is for.
func findReplica(status control.Status, key string, direction control.Direction) (control.Replica, error) {
	named := slices.DeleteFunc(slices.Clone(status.Replicas), func(r control.Replica) bool { return !r.IsNamed(key) })
	here := slices.DeleteFunc(slices.Clone(named), func(r control.Replica) bool { return r.Direction != direction })
	switch {
	case len(here) == 1:
		return here[0], nil
	case len(here) > 1:
		return control.Replica{}, fmt.Errorf("several guests named %q have a replica here; "+
			"give the UUID that `handoff replica list --json` shows", key)
	case direction == control.Incoming && len(keptOf(status, key)) > 0:
		return control.Replica{}, fmt.Errorf("this host has no replica of %q, but what is kept from before a promotion; "+
			"name that by its ID: %s", key, strings.Join(keptOf(status, key), ", "))
	case len(named) > 0:
		return control.Replica{}, fmt.Errorf("%s; run this command on %s", roleOf(named[0]), named[0].Peer)
	}
	return control.Replica{}, fmt.Errorf("this host knows no replica of %q; see `handoff replica list`", key)
}

func keptOf(status control.Status, key string) (ids []string) {
	for _, r := range status.Replicas {
		if r.ID != "" && (r.Domain == key || r.UUID == key) {
			ids = append(ids, r.ID)
		}
	}
	return ids
}

func roleOf(replica control.Replica) string {
	if replica.Direction == control.Incoming {
		return "this host has only the guest's replica"
	}
	return "this host has the guest, and not its replica"
}

func askForReplica(key string, direction control.Direction) (control.Replica, error) {
	status, err := daemonClient().Status()
	if err != nil {
		return control.Replica{}, err
	}
	return findReplica(status, key, direction)
}

// replicaJob returns the job that keeps the replica of one of this host's guests.
func replicaJob(key string) (control.Job, error) {
	status, err := daemonClient().Status()
	if err != nil {
		return control.Job{}, err
	}
	replica, err := findReplica(status, key, control.Outgoing)
	if err != nil {
		return control.Job{}, err
	}
	for _, job := range status.Jobs {
		if job.Kind == control.ReplicaKind && job.Direction == control.Outgoing && job.UUID == replica.UUID {
			return job, nil
		}
	}
	if replica.Problem != "" {
		return control.Job{}, errors.New(replica.Problem)
	}
	return control.Job{}, fmt.Errorf("the replica of %q has just been added; repeat the command", key)
}

func replicaChangeCommand(name, short string, change control.JobChange) *cobra.Command {
	return &cobra.Command{
		Use: name + " DOMAIN", Short: short, Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			job, err := replicaJob(args[0])
			if err != nil {
				return err
			}
			change.Key = job.ID
			return daemonClient().ChangeJob(change)
		},
	}
}

// changeReplica returns the replica as it was.
func changeReplica(
	cmd *cobra.Command, key string, direction control.Direction, change control.ReplicaChange,
) (control.Replica, error) {
	replica, err := askForReplica(key, direction)
	if err != nil {
		return replica, err
	}
	change.Key = replica.Key()
	warning, err := daemonClient().ChangeReplica(change)
	if warning != "" {
		row(cmd.ErrOrStderr(), "handoff: "+warning)
	}
	return replica, err
}

func replicaRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "remove DOMAIN",
		Short: "End a replica's rounds, and leave its points at the peer",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			replica, err := changeReplica(cmd, args[0], control.Outgoing, control.ReplicaChange{Removes: true})
			if err == nil {
				row(cmd.OutOrStdout(), fmt.Sprintf("Domain %q is no longer replicated. "+
					"What %s has stays until `handoff replica discard` is run there.", replica.Domain, replica.Peer))
			}
			return err
		},
	}
}

func replicaDiscardCommand() *cobra.Command {
	var isForced bool
	cmd := &cobra.Command{
		Use:   "discard DOMAIN|ID [--force]",
		Short: "Delete a replica with all of its points, or what is kept from before a promotion",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			replica, err := askForReplica(args[0], control.Incoming)
			if err != nil {
				return err
			}
			if replica.GetsRounds() && !isForced {
				return fmt.Errorf("nothing is deleted, since %s has not ended the replica, and this may be the guest's "+
					"last copy; run `handoff replica remove` there first, or add --force", replica.Peer)
			}
			_, err = changeReplica(cmd, replica.Key(), control.Incoming, control.ReplicaChange{Discards: true})
			if err == nil {
				row(cmd.OutOrStdout(), describeDiscarded(replica))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&isForced, "force", false, "delete it although its source has not removed it")
	return cmd
}

func replicaKeepCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "keep DOMAIN POINTS",
		Short:   "Set which points of a replica this host keeps, and drop the others",
		Example: "  handoff replica keep web 12,24h,7d",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			keep, err := retention.Parse(args[1])
			if err != nil {
				return fmt.Errorf("%w: %w", errUsage, err)
			}
			_, err = changeReplica(cmd, args[0], control.Incoming, control.ReplicaChange{Keep: &keep})
			return err
		},
	}
}

func replicaListCommand() *cobra.Command {
	return listing(&cobra.Command{
		Use:   "list",
		Short: "Show the replicas of this host's guests, and those that it keeps",
	}, func() ([]control.Replica, error) {
		status, err := daemonClient().Status()
		return append([]control.Replica{}, status.Replicas...), err
	}, printReplicas)
}

func describeDiscarded(replica control.Replica) string {
	switch {
	case replica.IsOldCopy:
		return fmt.Sprintf("The old copy of %q is deleted.", replica.Domain)
	case replica.ID != "":
		return fmt.Sprintf("The points of %q that were kept as %s are deleted.", replica.Domain, replica.ID)
	case replica.GetsRounds():
		return fmt.Sprintf("The replica of %q is deleted. %s finds that out in its next round.", replica.Domain, replica.Peer)
	}
	return fmt.Sprintf("The replica of %q is deleted.", replica.Domain)
}

func printReplicas(w io.Writer, replicas []control.Replica) {
	if len(replicas) == 0 {
		row(w, "This host has no replica.")
		return
	}
	slices.SortStableFunc(replicas, func(a, b control.Replica) int {
		return cmp.Or(cmp.Compare(a.Domain, b.Domain), cmp.Compare(a.ID, b.ID))
	})
	row(w, "REPLICA OF", "PEER", "STATE", "NEWEST POINT", "EVERY", "LEFT", "POINTS")
	for _, r := range replicas {
		age, every, left, points := "-", span(r.EverySeconds), "-", "-"
		if !r.Newest.IsZero() {
			age = span(time.Since(r.Newest).Seconds()) + " ago"
		}
		if r.LeftBytes > 0 {
			left = size(r.LeftBytes)
		}
		if r.Direction == control.Incoming {
			points = strconv.Itoa(len(r.Points)) + " (keeps " + r.Keep + ")"
		}
		peer := towards(r.Direction) + " " + r.Peer
		switch {
		case r.State == control.ReplicaPartial || r.State == control.ReplicaFenced:
			every, points = "-", "-"
		case r.IsOldCopy:
			peer, age, every, points = "-", "-", "-", "-"
		case r.State == control.ReplicaKept:
			every, points = "-", strconv.Itoa(len(r.Points))
		}
		row(w, r.Domain, peer, string(r.State), age, every, left, points)
	}
	for _, r := range replicas {
		if r.IsOldCopy {
			row(w, fmt.Sprintf("%s: this host's old copy is kept as %s, since %s", r.Domain, r.ID, localTime(r.Newest)))
		} else if r.ID != "" {
			row(w, fmt.Sprintf("%s: its points up to %s are kept as %s", r.Domain, localTime(r.Newest), r.ID))
		}
		if r.Problem != "" {
			row(w, r.Domain+": "+strings.ReplaceAll(r.Problem, "\n", "; "))
		}
		if r.Test != nil {
			row(w, fmt.Sprintf("%s: domain %q tests the point of %s", r.Domain, r.Test.Domain, localTime(r.Test.Point)))
		}
	}
}

func replicaPointsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "points DOMAIN|ID",
		Short: "Show the recovery points of a replica that this host keeps, and their files",
		Args:  cobra.ExactArgs(1),
	}
	return listing(cmd, func() ([]control.RecoveryPoint, error) {
		replica, err := askForReplica(cmd.Flags().Arg(0), control.Incoming)
		return append([]control.RecoveryPoint{}, replica.Points...), err
	}, printPoints)
}

func printPoints(w io.Writer, points []control.RecoveryPoint) {
	if len(points) == 0 {
		row(w, "The replica has no point yet.")
		return
	}
	row(w, "TIME", "QUIESCED", "PART", "FILE")
	for _, point := range points {
		when := localTime(point.Time)
		if point.IsSuspect {
			when += " (suspect)"
		}
		quiesced := "no"
		if point.IsQuiesced {
			quiesced = "yes"
		}
		for _, parts := range []map[string]string{point.Disks, point.Files} {
			for _, name := range slices.Sorted(maps.Keys(parts)) {
				row(w, when, quiesced, name, parts[name])
				when, quiesced = "", ""
			}
		}
		if len(point.Encrypted) > 0 {
			row(w, "", "", "passphrase of "+strings.Join(point.Encrypted, ", "), point.PassphraseFile)
		}
	}
}
