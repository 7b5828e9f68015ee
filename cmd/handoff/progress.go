package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"handoff/internal/control"
)

// Each text here is for a display, and has a second line if it needs one.

const (
	barWidth        = 20
	nothingUnderWay = "No handoff is under way."
)

// describeAll shows a move that is sending only as its handoff.
func describeAll(status control.Status) (texts []string) {
	queued := 0
	for _, job := range status.Jobs {
		isItsHandoff := func(h control.Handoff) bool { return job.Kind == control.MoveKind && h.UUID == job.UUID }
		if isResting(job) {
			continue
		}
		if job.State == control.JobQueued {
			queued++
		} else if job.State != control.JobRunning || !slices.ContainsFunc(status.Handoffs, isItsHandoff) {
			texts = append(texts, describeJob(job, true))
		}
	}
	for _, h := range status.Handoffs {
		text := describeEnds(h.Domain, h.Direction, h.Peer) + string(h.Phase)
		if h.Problem != "" {
			text += "\n  " + quoteIfUnsafe(h.Problem)
		} else {
			text += describeTransfer(h.Transfer(), true)
		}
		texts = append(texts, text)
	}
	if queued > 0 {
		texts = append(texts, fmt.Sprintf("%d more queued.", queued))
	}
	if len(texts) == 0 {
		return []string{nothingUnderWay}
	}
	return texts
}

// isResting is true of a replica between two rounds, which is no news.
func isResting(job control.Job) bool {
	return job.Kind == control.ReplicaKind && job.State == control.JobWaiting && job.Problem == ""
}

// describeBatch gives several jobs one bar, in which each counts by the size of its guest. Sizes are by UUID.
func describeBatch(all []control.Job, sizes map[string]int64) (texts []string) {
	ended := 0
	var done, total float64
	for _, job := range all {
		weight := float64(max(sizes[job.UUID], 1))
		total += weight
		switch {
		case job.HasEnded() || job.Successes > 0 && job.Problem == "":
			ended++
			done += weight
		case job.Transfer != nil:
			done += weight * job.Transfer.Progress
		}
		if !job.HasEnded() && job.State != control.JobQueued {
			texts = append(texts, describeJob(job, len(all) == 1))
		}
	}
	if len(all) == 1 {
		return texts
	}
	whole := fmt.Sprintf("%s, %d of %d guests", bar(done/total), ended, len(all))
	return append([]string{whole}, texts...)
}

func describeEnds(name string, direction control.Direction, peer string) string {
	return fmt.Sprintf("%s %s %s: ", quoteIfUnsafe(name), towards(direction), quoteIfUnsafe(peer))
}

func towards(direction control.Direction) string {
	if direction == control.Incoming {
		return "from"
	}
	return "to"
}

func describeJob(job control.Job, withBar bool) string {
	text := describeEnds(job.Name, job.Direction, job.Peer)
	switch {
	case job.State == control.JobWaiting:
		return text + "waiting\n  " + quoteIfUnsafe(describeWait(job))
	case job.State != control.JobRunning:
		return text + string(job.State)
	case job.Transfer == nil:
		return text + "checking"
	}
	work := map[control.JobKind]string{
		control.MoveKind: string(job.Transfer.Phase), control.WarmKind: "warming", control.PushKind: "pushing",
		control.ReplicaKind: "replicating",
	}
	return text + work[job.Kind] + describeTransfer(*job.Transfer, withBar)
}

func describeWait(job control.Job) string {
	var parts []string
	if job.Problem != "" {
		parts = append(parts, strings.ReplaceAll(job.Problem, "\n", " "))
	}
	if !job.NextTry.IsZero() {
		parts = append(parts, "the next try is at "+clock(job.NextTry))
	}
	if !job.RetryUntil.IsZero() && !job.IsInDoubt {
		parts = append(parts, "the last is at "+clock(job.RetryUntil))
	}
	return strings.Join(parts, "; ")
}

// clock leaves out today's date.
func clock(at time.Time) string {
	text := at.Local().Format(time.DateTime)
	return strings.TrimPrefix(text, time.Now().Format(time.DateOnly)+" ")
}

func describeOutage(down control.Outage) string {
	return fmt.Sprintf("the link has been down for %s; this host gives up in %s",
		span(down.Seconds), span(down.SecondsLeft))
}

func describeTransfer(t control.Transfer, withBar bool) (text string) {
	if t.Progress > 0 && withBar {
		text = " " + bar(t.Progress)
	} else if t.Progress > 0 {
		text = fmt.Sprintf(" %.0f%%", 100*t.Progress)
	}
	if t.SecondsLeft > 0 && (t.Phase == control.Copying || t.Phase == control.Switching) {
		text += fmt.Sprintf(", about %s left", span(t.SecondsLeft))
	}
	switch {
	case t.LinkDown != nil:
		return text + "\n  " + describeOutage(*t.LinkDown)
	case t.DataBytes > 0:
		saved := max(0, 100-100*float64(t.SentBytes)/float64(t.DataBytes))
		return text + fmt.Sprintf("\n  %s in %s; %s sent for %s, %.1f%% saved",
			rate(t.Bandwidth), t.Mode, size(t.SentBytes), size(t.DataBytes), saved)
	case t.SentBytes > 0:
		return text + fmt.Sprintf("\n  %s so far", size(t.SentBytes))
	}
	return text
}

func bar(progress float64) string {
	filled := int(min(max(progress, 0), 1) * barWidth)
	return fmt.Sprintf("[%s%s] %.0f%%", strings.Repeat("#", filled), strings.Repeat("-", barWidth-filled), 100*progress)
}
