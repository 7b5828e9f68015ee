package e2e

import (
	"errors"
	"fmt"
	"maps"
	"testing"
	"time"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

// By default virtnbdbackup works in /var/tmp, which the hosts share with the machine.
const (
	backupSet    = lab.Images + "/backup"
	backupFlags  = "--noprogress --socketfile /var/lib/libvirt/qemu/virtnbdbackup.sock"
	backupScript = `virtnbdbackup ` + backupFlags + ` --scratchdir /var/lib/libvirt/qemu --domain g --level "$1" --output "$2"`
)

// restoredDigest restores the guest's disk as of one of virtnbdbackup's checkpoints.
func (s *site) restoredDigest(checkpoint int) string {
	s.t.Helper()
	restored := fmt.Sprint(lab.Images, "/restored-", checkpoint)
	s.sh(s.A, `virtnbdrestore `+backupFlags+` --input "$1" --output "$2" --until "virtnbdbackup.$3"`,
		backupSet, restored, fmt.Sprint(checkpoint))
	return s.flatDigest(s.A, restored+"/first.qcow2")
}

// Each program has to see the writes that the other has already taken.
func TestVirtnbdbackupWorksBetweenRounds(t *testing.T) {
	inFullSuiteOnly(t)
	if usualRoot != "" {
		t.Skip("only the machine's own root has virtnbdbackup")
	}
	s := newSite(t, lab.Options{})
	s.startWithTwoDisks(false)
	s.addReplica()

	var backedUp []string
	for i, level := range []string{"full", "inc", "inc"} {
		s.writeInGuest(0, fmt.Sprintf("write -P %d %dM 100k", 1+i, 1+i))
		s.syncWithin(quietRound)
		s.writeInGuest(0, fmt.Sprintf("write -P %d %dM 100k", 11+i, 11+i))
		s.sh(s.A, backupScript, level, backupSet)
		backedUp = append(backedUp, s.disksNow()["vda"])
		s.syncWithin(quietRound)
	}
	s.sh(s.A, `[ "$(cat "$1"/vda.inc.*.data | wc -c)" -lt 1000000 ]`, backupSet)
	for checkpoint, want := range backedUp {
		if got := s.restoredDigest(checkpoint); got != want {
			t.Errorf("backup %d restores as %s, want %s", checkpoint, got, want)
		}
	}
	s.replica(s.A, "verify", "g")

	// The guest goes back to its first backup, and the replica follows it.
	s.virsh(s.A, "destroy", "g")
	s.sh(s.A, `cp "$1/restored-0/first.qcow2" "$2"`, lab.Images, replicatedQCOW2)
	s.virsh(s.A, "start", "g")
	s.syncWithin(200<<10 + quietRound) // Two of the later writes had covered noise.
	if got := s.contentOf(s.newestPoint())["vda"]; got != backedUp[0] {
		t.Errorf("after the restore the replica has %s, want %s", got, backedUp[0])
	}
}

func TestPeerToPeerMigrationDuringARound(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{}).replicaCases()

	// With --p2p, libvirt waits for the backup before it dials Handoff.
	test("while it has a backup job", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		reported := s.disksNow()
		s.writeInGuest(0, "write -P 1 1M 300k")
		begun := make(chan error, 1)
		disarm := s.trap(fault.BackupBegun, func() error {
			begun <- nil
			time.Sleep(3 * time.Second) // The migration begins meanwhile.
			return nil
		})
		defer disarm()
		s.replica(s.A, "resume", "g")
		s.must(s.outcome(begun))
		s.sh(s.A, `virsh domjobinfo g | grep Backup`)
		s.migrateBesideARound(reported)
	})

	test("while it sends", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		// At this rate the round would take over two minutes.
		s.run(s.A, "handoff", "bandwidth", "g", "500 kbit/s")
		reported := s.disksNow()
		s.sh(s.A, `head -c 8M /dev/urandom >/run/noise`)
		s.writeInGuest(0, "write -s /run/noise 16M 8M")
		s.replica(s.A, "resume", "g")
		s.eventually(func() error {
			if s.status(s.A).Replicas[0].LeftBytes == 0 {
				return errors.New("no round has data to send")
			}
			_, err := s.A.Run("sh", "-c", `virsh domjobinfo g | grep None`)
			return err
		})
		s.migrateBesideARound(reported)
	})
}

// migrateBesideARound allows the round to make its point or not.
func (s *site) migrateBesideARound(reported map[string]string) {
	s.t.Helper()
	latest := s.disksNow()
	s.must(s.outcome(s.migrateInBackground(s.A, "g", "--live", "--p2p", "--copy-storage-all")))
	s.expectStates("shut off", "running")
	arrived := map[string]string{"vda": s.flatDigest(s.B, replicatedQCOW2), "vdb": s.flatDigest(s.B, replicatedRaw)}
	if !maps.Equal(arrived, latest) {
		s.t.Errorf("the guest has arrived with %v, want %v", arrived, latest)
	}
	s.expectNoTraceInQEMU(s.B)
	if got := s.contentOf(s.newestPoint()); !maps.Equal(got, reported) && !maps.Equal(got, latest) {
		s.t.Errorf("the newest point has %v, want %v or %v", got, reported, latest)
	}
}
