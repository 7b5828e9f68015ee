package store

import (
	"os"
	"strings"
	"testing"
	"time"

	"handoff/internal/retention"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/protocol"
)

const otherUUID = "00112233-4455-6677-8899-aabbccddeeff"

// failMove does what the destination does with the half-filled image of a handoff.
func (s site) failMove(uuid, id string, content []byte) {
	s.t.Helper()
	file := journal.PartialFile{Layer: s.writeImage("disk.img", content), Target: "vda"}
	handoff := journal.Handoff{ID: id, Domain: "g", UUID: uuid, Peer: "a"}
	for range 2 { // A daemon that is killed meanwhile does it again.
		must(s.t, s.KeepPartial(s.t.Context(), handoff, []journal.PartialFile{file}))
	}
	must(s.t, os.Remove(file.Path))
}

func (s site) askForReplica() {
	s.t.Helper()
	disks := []protocol.ReplicaDisk{{Target: "vda", Size: leastPartial}}
	add := &protocol.ReplicaAdd{Name: "g", Disks: disks, Keep: retention.Policy{Last: 2}}
	_, err := s.Add(s.t.Context(), "a", &protocol.ReplicaRequest{UUID: uuid, Add: add}, nil)
	must(s.t, err)
}

func TestTheMostThatAMoveHasDeliveredIsKept(t *testing.T) {
	s := newSite(t)
	s.failMove(uuid, "tiny", hosttest.Noise(1, mib))
	if kept := s.replicas(); len(kept) > 0 || s.DescribePartial("tiny") != "" {
		t.Errorf("a MiB is kept as %+v", kept)
	}
	most := hosttest.Noise(2, leastPartial+mib)
	s.failMove(uuid, "first", hosttest.Noise(3, leastPartial))
	s.failMove(uuid, "second", most)
	s.failMove(uuid, "third", hosttest.Noise(4, leastPartial))
	kept := s.CopyOf("a", uuid)
	if !kept.IsPartial || !kept.IsOwners || kept.Point != "" {
		t.Errorf("got %+v", kept)
	}
	s.expectContent(kept.Disks["vda"].Base, most)
	if said := s.DescribePartial("third"); !strings.Contains(said, "`handoff replica discard g`") {
		t.Errorf("the last move is told %q", said)
	}
}

func TestPartialReplicasMakeRoomWithTheGuestsOwnLast(t *testing.T) {
	s := newSite(t)
	s.failMove(uuid, "older", hosttest.Noise(1, leastPartial))
	s.failMove(otherUUID, "newer", hosttest.Noise(2, leastPartial))
	if bytes := s.Reclaimable()[fileSystemOf(s.images)]; bytes < 2*leastPartial {
		t.Errorf("only %d bytes can be freed", bytes)
	}
	must(t, s.MakeRoom(t.Context(), uuid, func(uint64) bool { return len(s.replicas()) > 1 }))
	if left := s.replicas(); len(left) != 1 || left[0].UUID != uuid {
		t.Errorf("there is left %+v", left)
	}
}

func TestAPartialReplicaExpires(t *testing.T) {
	s := newSite(t)
	s.failMove(uuid, "first", hosttest.Noise(1, leastPartial))
	directory := s.CopyOf("a", uuid).Directory
	for _, expiry := range []time.Duration{time.Hour, time.Nanosecond} {
		settings := *s.host.Settings().Config
		settings.CacheExpiry.Duration = expiry
		s.host.Configure(&settings)
		must(t, s.SweepPartials(t.Context()))
		if _, err := os.Stat(directory); (err == nil) != (expiry == time.Hour) {
			t.Errorf("with an expiry of %v: %v", expiry, err)
		}
	}
}

func TestAReplicaThatWasAskedForIsNeverTakenForAPartialOne(t *testing.T) {
	s := newSite(t)
	content := hosttest.Noise(1, leastPartial)
	s.failMove(uuid, "first", content)
	s.askForReplica()
	s.failMove(uuid, "second", hosttest.Noise(2, 2*leastPartial))
	must(t, s.MakeRoom(t.Context(), otherUUID, func(uint64) bool { return true }))
	must(t, s.RemovePartial(t.Context(), uuid))
	kept := s.CopyOf("a", uuid)
	if kept == nil || kept.IsPartial || len(s.Reclaimable()) > 0 {
		t.Fatalf("got %+v", kept)
	}
	s.expectContent(kept.Disks["vda"].Base, content)
}
