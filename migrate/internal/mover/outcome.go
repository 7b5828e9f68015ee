package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/migrate/commit"
	"handoff/migrate/internal/advice"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
)

const whereToLook = "`handoff status` and `handoff report` say where the guest is"

// setOutcome goes by the handoff's ending. What libvirt has returned, in err, only says why a guest has stayed.
func (j *job) setOutcome(err error) {
	ending := j.ending
	move, report := &j.result, ending.Report
	move.Handoff, move.SentBytes = report.ID, report.Bytes.Sent
	move.Seconds, move.DowntimeSeconds = report.Seconds, report.DowntimeSeconds
	if report.ID != "" {
		move.Seconds += j.trimTime.Seconds()
	}
	for _, warning := range report.Warnings {
		move.Warnings = append(move.Warnings, advice.ForMove(warning, j.choice.IsStopped))
	}
	if why := j.choice.WhyNotByReplica; why != "" {
		move.Warnings = append(move.Warnings, advice.ForMove(why, j.choice.IsStopped))
	}
	switch {
	case ending.Outcome == commit.Stay:
		fallback := errors.New("libvirt did not hand the guest to Handoff")
		j.explainStay(cmp.Or(context.Cause(j.ctx), ending.Cause, explainAbort(err), fallback))
	case j.isInDoubt():
		move.Outcome = control.Unsettled
		problem := cmp.Or(ending.Problem, "the destination has yet to confirm that it has the guest")
		move.Reasons = []string{problem + "; " + whereToLook}
	default:
		move.Outcome = control.Moved
		j.noteFateOfPoints()
		if problem := j.service.problemThere(j.Peer, j.guest.uuid, j.choice.IsStopped); problem != "" {
			move.Outcome = control.Unsettled
			move.Reasons = []string{problem}
		}
	}
}

func (j *job) isInDoubt() bool {
	return j.ending.Outcome == "" || j.ending.Outcome == commit.Move && !j.ending.IsConfirmed
}

var errAbortedThroughLibvirt = errors.New("the migration was aborted through libvirt, as by `virsh domjobabort`")

// explainAbort recognises an abort through libvirt. QEMU shuts its socket before it notes the abort, and may report
// only the write that then fails. Our end cannot be the cause, since we keep it open unless we end the migration.
func explainAbort(err error) error {
	if err != nil && strings.Contains(err.Error(), "Broken pipe") {
		return errAbortedThroughLibvirt
	}
	return err
}

func (j *job) explainStay(cause error) {
	if isGone(cause) {
		cause = j.explainAbsence(cause)
	}
	j.cause = cause
	j.result.IsElsewhere = local.IsElsewhere(cause) || isGone(cause)
	reasons, isRefusal := errors.AsType[plan.Obstacles](cause)
	if !isRefusal {
		reasons = plan.Obstacles{cause.Error()}
	}
	for _, reason := range reasons {
		j.result.Reasons = append(j.result.Reasons, advice.ForMove(reason, j.choice.IsStopped))
	}
}

// explainAbsence says where a guest went that libvirt no longer knows.
func (j *job) explainAbsence(cause error) error {
	records, _ := j.host.Guests().List() // One that cannot be read explains nothing.
	for _, record := range records {
		if went := record.Departure; went != nil && (record.UUID == j.Domain || record.Name == j.Domain) {
			peer := went.Peer.NameIn(j.host.Settings().Config)
			return fmt.Errorf("%w; it moved to %s at %s", cause, peer, went.Time.Local().Format(time.DateTime))
		}
	}
	return cause
}

// problemThere looks at the guest's QEMU, which may have died or lost a disk at the commit. If the peer cannot be
// asked any more, its confirmation stands.
func (s *Service) problemThere(peerName, uuid string, isStopped bool) string {
	if isStopped {
		return ""
	}
	ctx, cancel := context.WithTimeout(s.host.Lifetime, s.host.Settings().PausedTimeout.Duration)
	defer cancel()
	peer := ownership.PeerNamed(s.host.Settings().Config, peerName)
	location, err := s.host.Finder().Ask(ctx, peer, protocol.LocateRequest{UUID: uuid, ChecksDisks: true})
	reached := "the guest has reached " + peerName + ", but "
	switch {
	case err != nil || len(location.Via) > 0:
		return ""
	case location.Presence == protocol.ShutOff:
		return reached + "does not run there; start it there"
	case location.HasLostDisk:
		return reached + "its QEMU there could not open one of its disks; stop the guest and start it again there"
	}
	return ""
}
