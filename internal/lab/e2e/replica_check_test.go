package e2e

import (
	"errors"
	"strings"
	"testing"
	"time"

	"handoff/internal/lab"
)

func (s *site) awaitCheckSince(since time.Time) {
	s.t.Helper()
	s.eventually(func() error {
		if !s.status(s.B).Replicas[0].Checked.After(since) {
			return errors.New("no check of the replica has ended")
		}
		return nil
	})
}

func TestReplicasHostFindsDecay(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.startWithTwoDisks(false)
	s.addReplica()
	s.awaitCheckSince(time.Time{})
	s.writeInGuest(1, "write -P 1 0 4k")
	s.syncWithin(quietRound)
	s.sh(s.B, `handoff doctor | grep 'ok  *replica'`)

	decayed := time.Now()
	s.restartDaemon(s.B, func() {
		s.sh(s.B, `cd "$1"/handoff-replicas/*; touch -r base.vdb.raw /run/time
			printf decay | dd of=base.vdb.raw bs=1M seek=3 conv=notrunc status=none; touch -r /run/time base.vdb.raw
			sed -i -E 's/("ended": *")[0-9]{4}/\12001/' /var/lib/handoff/replicas/*.json`, lab.Images)
	})
	s.awaitCheckSince(decayed)
	s.sh(s.B, `handoff doctor | grep 'problem  *replica'; handoff replica points g | grep suspect`)
	if listed := s.replica(s.B, "list"); !strings.Contains(listed, "disk vdb has changed in the MiB at byte 3145728") {
		t.Errorf("the replica's host says:\n%s", listed)
	}
	s.syncWithin(quietRound)
	if s.newestPoint().IsSuspect {
		t.Error("the point after the damage is suspect too")
	}
}
