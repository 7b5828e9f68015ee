package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/jobs"
)

// A history is what `handoff history` prints.
type history struct {
	Jobs  []control.Job      `json:"jobs"`
	Files []control.Leftover `json:"files"`
}

func historyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "history [DOMAIN|BASE|JOB]",
		Short: "List past moves, warmings and pushes, and the files that they left",
		Args:  cobra.MaximumNArgs(1),
	}
	return listing(cmd, func() (history, error) { return readHistory(cmd, cmd.Flags().Arg(0)) }, printHistory)
}

func readHistory(cmd *cobra.Command, key string) (past history, err error) {
	client, err := newClient(cmd)
	if err != nil {
		return past, err
	}
	ended, err := jobs.Store(config.StateDir).History()
	if err != nil {
		row(cmd.ErrOrStderr(), "handoff: some of the history cannot be read: "+err.Error())
	}
	past = history{Jobs: []control.Job{}, Files: []control.Leftover{}}
	for _, job := range ended {
		if key == "" || job.IsNamed(key) {
			past.Jobs = append(past.Jobs, job)
		}
	}
	for _, file := range client.Leftovers() {
		if key == "" || isOfGuest(file, key) {
			past.Files = append(past.Files, file)
		}
	}
	return past, nil
}

func isOfGuest(file control.Leftover, key string) bool {
	return file.UUID != "" && (key == file.UUID || key == file.Domain)
}

func printHistory(w io.Writer, past history) {
	if len(past.Jobs) == 0 {
		row(w, "This host remembers no such job.")
	} else {
		row(w, "STARTED", "JOB", "KIND", "NAME", "PEER", "OUTCOME", "TIME", "SENT")
	}
	for _, job := range past.Jobs {
		row(w, job.Started.Local().Format(time.DateTime), job.ID, string(job.Kind), job.Name,
			towards(job.Direction)+" "+job.Peer, outcomeOf(job), span(job.Ended.Sub(job.Started).Seconds()),
			sentBy(job))
	}
	for _, job := range past.Jobs {
		for _, remark := range append(slices.Clone(job.Warnings), job.Problem) {
			if remark != "" {
				row(w, job.ID+": "+strings.ReplaceAll(remark, "\n", " "))
			}
		}
	}
	if len(past.Files) == 0 {
		return
	}
	row(w)
	row(w, "FILE", "SIZE", "LEFT BY")
	for _, file := range past.Files {
		row(w, file.Path, size(file.Bytes), leftBy(file))
	}
	row(w, "`handoff prune` shows which of them can be removed.")
}

// sentBy gives no figure for a handoff whose daemon did not live to count.
func sentBy(job control.Job) string {
	switch {
	case job.SentBytes == 0:
		return "-"
	case job.HasLostFigures:
		return "over " + size(job.SentBytes)
	}
	return size(job.SentBytes)
}

func leftBy(file control.Leftover) string {
	if file.UUID == "" {
		return "a disk that took its place"
	}
	return file.Domain
}

func outcomeOf(job control.Job) string {
	outcome := string(job.State)
	switch {
	case job.Kind == control.ReplicaKind && job.Direction == control.Outgoing:
		return "ended after " + english.Plural(job.Successes, "round", "rounds")
	case job.Kind != control.MoveKind:
	case job.State == control.JobDone:
		outcome = string(control.Moved)
	case job.Outcome().Outcome == control.Unsettled:
		outcome = string(control.Unsettled)
	}
	if job.Tries > 1 {
		outcome += fmt.Sprintf(", %d tries", job.Tries)
	}
	return outcome
}
