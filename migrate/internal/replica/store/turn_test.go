package store

import (
	"os"
	"strings"
	"testing"
	"time"

	"handoff/internal/ownership"
	"handoff/internal/retention"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

const departure = "0123456789abcdef"

// leaveDisk has the guest move to a.
func (s site) leaveDisk(content []byte) storage.Layer {
	s.t.Helper()
	left := s.writeImage("disk.img", content)
	must(s.t, s.host.LeftDisks().Record(uuid, left.Path))
	must(s.t, s.host.Guests().Edit(uuid, func(record *ownership.GuestRecord) {
		record.Departure = &ownership.Departure{Peer: ownership.Peer{Name: "a"}, Time: time.Now(), Handoff: departure}
	}))
	return left
}

func (s site) turn(peer, after string, image storage.Layer) error {
	disks := []protocol.ReplicaDisk{{Target: "vda", Size: mib, Image: &storage.Info{Layer: image, Size: mib}}}
	add := &protocol.ReplicaAdd{Name: "g", Disks: disks, Keep: retention.Policy{Last: 2}, After: after}
	_, err := s.Add(s.t.Context(), peer, &protocol.ReplicaRequest{UUID: uuid, Add: add}, nil)
	return err
}

func TestALeftDiskBecomesTheFirstPointWithNoCopy(t *testing.T) {
	s := newSite(t)
	content := hosttest.Noise(1, mib)
	left := s.leaveDisk(content)
	before, err := os.Stat(left.Path)
	must(t, err)
	for range 2 { // The reply may be lost.
		must(t, s.turn("a", departure, left))
	}
	points := s.replicas()[0].Points
	if len(points) != 1 {
		t.Fatalf("the points are %+v", points)
	}
	s.expectContent(storage.Layer{Path: points[0].Disks["vda"], Format: storage.QCOW2}, content)
	base, err := os.Stat(s.CopyOf("a", uuid).Disks["vda"].Base.Path)
	if _, formerErr := os.Stat(left.Path); err != nil || !os.SameFile(before, base) || formerErr == nil {
		t.Errorf("the disk has been copied, or still has its path: %v, %v", err, formerErr)
	}
}

func TestATurnTakesOnlyWhatTheGuestLeftForThatPeer(t *testing.T) {
	content := hosttest.Noise(1, mib)
	for name, turn := range map[string]func(s site, left storage.Layer) storage.Layer{
		"after another handoff": func(s site, left storage.Layer) storage.Layer {
			must(s.t, s.turn("a", "fedcba9876543210", left))
			return left
		},
		"for another peer": func(s site, left storage.Layer) storage.Layer {
			must(s.t, s.turn("c", departure, left))
			return left
		},
		"another image": func(s site, _ storage.Layer) storage.Layer {
			other := s.writeImage("other.img", content)
			must(s.t, s.turn("a", departure, other))
			return other
		},
		"written to since": func(s site, left storage.Layer) storage.Layer {
			must(s.t, os.Chtimes(left.Path, time.Time{}, time.Now().Add(time.Hour)))
			must(s.t, s.turn("a", departure, left))
			return left
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.expectContent(turn(s, s.leaveDisk(content)), content)
			if points := s.replicas()[0].Points; len(points) > 0 {
				t.Errorf("the points are %+v", points)
			}
		})
	}
}

func TestAGuestOnlyComesByThePointThatItsSourceNamed(t *testing.T) {
	s := newSite(t)
	must(t, s.turn("a", departure, s.leaveDisk(hosttest.Noise(1, mib))))
	kept := s.CopyOf("a", uuid)
	if s.CopyOf("c", uuid).IsOwners || s.OpenToQEMU(t.Context(), uuid, kept.Point+"0") == nil {
		t.Error("another peer or another point will do")
	}
	must(t, s.OpenToQEMU(t.Context(), uuid, kept.Point))
	must(t, os.Chtimes(kept.Disks["vda"].Base.Path, time.Time{}, time.Now().Add(time.Hour)))
	if err := s.OpenToQEMU(t.Context(), uuid, kept.Point); err == nil || !strings.Contains(err.Error(), "another program") {
		t.Errorf("after a write to the base: %v", err)
	}
}
