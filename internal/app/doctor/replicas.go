package doctor

import (
	"cmp"
	"fmt"
	"time"

	"handoff/internal/control"
)

const checkIsOverdue = 14 * 24 * time.Hour

// replicas runs on both hosts, since a source that is dead raises no alarm.
func (e *exam) replicas(all []control.Replica) {
	for _, r := range all {
		side := "on"
		if r.Direction == control.Incoming {
			side = "from"
		}
		found := fmt.Sprintf("that of domain %q %s %s has the state %q", r.Domain, side, r.Peer, r.State)
		if !r.Newest.IsZero() {
			found += fmt.Sprintf(", and its newest point is %s old", time.Since(r.Newest).Round(time.Second))
		}
		switch {
		case len(r.Points) > 0 && r.Points[len(r.Points)-1].IsSuspect:
			e.note(Problem, "replica", found, r.Problem)
		case r.State == control.ReplicaFenced:
			e.note(Problem, "replica", fmt.Sprintf("domain %q must not run here", r.Domain), r.Problem)
		case r.State == control.ReplicaKept && r.Problem != "":
			e.note(Problem, "replica", found, r.Problem)
		case r.State == control.ReplicaKept:
			e.note(Advice, "replica", fmt.Sprintf("what domain %q had before a promotion is kept here", r.Domain),
				"if it is no longer needed, `handoff replica discard "+r.ID+"` deletes it")
		case r.State == control.ReplicaPaused:
			e.note(Advice, "replica", found, "run `handoff replica resume "+r.Domain+"`")
		case r.State == control.ReplicaStopped || r.State == control.ReplicaPartial:
			e.note(Advice, "replica", found, "if it is no longer needed, `handoff replica discard "+r.Domain+"` deletes it")
		case r.IsLate():
			e.note(Problem, "replica", found, cmp.Or(r.Problem, "see `handoff replica list` on the guest's host"))
		case r.Problem != "":
			e.note(Advice, "replica", found, r.Problem)
		case !r.Checked.IsZero() && time.Since(r.Checked) > checkIsOverdue:
			e.note(Advice, "replica", found, "its weekly check has not ended since "+r.Checked.Local().Format(time.DateOnly)+
				"; the daemon's log has any failure")
		default:
			e.note(OK, "replica", found, "")
		}
	}
}

func (e *exam) recovery(all []control.Readiness, err error) {
	if err != nil {
		e.note(Problem, "recovery", "the daemon does not say whether the replicas' guests could start here", err.Error())
	}
	for _, r := range all {
		for _, obstacle := range r.Obstacles {
			e.note(Problem, "recovery", fmt.Sprintf("domain %q could not start here", r.Domain), obstacle)
		}
		for _, warning := range r.Warnings {
			e.note(Advice, "recovery", fmt.Sprintf("domain %q might not work here", r.Domain), warning)
		}
		if len(r.Obstacles)+len(r.Warnings) == 0 {
			e.note(OK, "recovery", fmt.Sprintf("domain %q finds here what its definition names", r.Domain), "")
		}
	}
}
