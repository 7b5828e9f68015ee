package e2e

import (
	"path/filepath"
	"slices"
	"testing"

	"handoff/internal/lab"
)

// startWithBaseMemory starts a guest that changes little. No base has its disk, so a long queue builds up before the pause.
func (s *site) startWithBaseMemory(track bool) *lab.Guest {
	s.t.Helper()
	s.must(s.A.WriteSystemImage(diskPath, 64*mib, 20*mib))
	spec := smallSpec("g", lab.Disk{Path: diskPath})
	spec.Workload = &lab.Workload{MemoryMiB: 8, DiskMiB: 1, FixedMiB: 8, CachedMiB: 4, HotKiB: 64, MemoryRate: 50, DiskRate: 5}
	g := s.start(s.A, spec, track)
	dump := filepath.Join(s.Dir, "base.dump")
	s.virsh(s.A, "dump", "g", dump)
	for _, h := range s.Hosts() {
		s.must(h.WriteSystemImage(basePath, mib, mib))
		s.run(h, "handoff", "base", "add", "base", "--disk", basePath, "--memory", dump)
	}
	return g
}

// The link's part of the downtime follows from two counts, which a busy machine does not change.
func TestPauseTakesFewBytesAndRoundTrips(t *testing.T) {
	// These are Finish, and the word of which copy lives.
	const roundTrips = 2
	// This is the queue of the last passes, the last changes, and the devices' state.
	mostBytes := int64(0.2 * float64(wan.Rate) / 8)
	t.Parallel()
	for name, flags := range map[string][]string{"native": copyAll, "tunnelled": tunnelled} {
		t.Run(name, func(t *testing.T) {
			isTunnelled := slices.Equal(flags, tunnelled)
			if isTunnelled {
				inFullSuiteOnly(t)
			}
			s := newSite(t, lab.Options{Shape: wan})
			onLink := s.move(s.startWithBaseMemory(isTunnelled), s.A, flags...)
			record := s.record(s.A)
			t.Logf("the pause took %d bytes and %d round trips", record.PauseBytes, record.PauseRoundTrips)
			if record.PauseBytes <= 0 || record.PauseBytes > mostBytes || onLink < 10*mostBytes {
				t.Errorf("%d of %d bytes went in the pause, and %d may", record.PauseBytes, onLink, mostBytes)
			}
			if record.PauseRoundTrips != roundTrips {
				t.Errorf("the pause took %d round trips, want %d", record.PauseRoundTrips, roundTrips)
			}
		})
	}
}
