package e2e

import (
	"bytes"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

// Each of these builds a release once, and returns the path of its binary.
var (
	build010 = releaseBuilder(lab.Commit010)
	build020 = releaseBuilder(lab.Commit020)
)

func releaseBuilder(commit string) func() (string, error) {
	return sync.OnceValues(func() (string, error) {
		binary := filepath.Join(binaries, commit)
		return binary, lab.BuildCommit(commit, binary, "-tags=faultpoints")
	})
}

// releasedSite has 0.1.0 on both hosts.
func releasedSite(t *testing.T) *site {
	t.Parallel()
	binary, err := build010()
	if err != nil {
		t.Fatal(err)
	}
	options := lab.Options{Binary: binary}
	if usualRoot != "" {
		// 0.1.0 cannot copy a disk to a QEMU later than this root's.
		options.RootA, options.RootB = lab.Cache("debian13"), lab.Cache("debian13")
	}
	s := startSite(t, options)
	s.must(s.Pair())
	return s
}

// install starts a release's daemon on a host where none runs. Commands stay as they were.
func (s *site) install(h *lab.Host, binary string) {
	s.t.Helper()
	s.run(h, "rm", "-f", "/run/installed")
	s.must(lab.Copy(binary, h.Path("/run/installed")))
	s.must(h.StartDaemonFrom("/run/installed"))
}

func (s *site) upgrade(h *lab.Host) {
	s.t.Helper()
	s.install(h, filepath.Join(binaries, "handoff"))
}

func (s *site) downgrade(h *lab.Host) {
	s.t.Helper()
	s.must(h.Stop("handoff", syscall.SIGTERM))
	s.must(h.StartDaemon())
}

// The hosts begin on 0.1.0. Guests then move in both directions between that and this version.
func TestFleetUpgradesOneHostAtATime(t *testing.T) {
	s := releasedSite(t)
	s.configure("mode = \"similar+zstd-1\"\ndisk_directories = [\"/dev/vg\", \"" + lab.Images + "\"]")
	s.addDiskBase()
	s.systemImage(s.A, diskPath)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: diskPath}), true)
	s.awaitBase(s.A, "base")

	// The guest's disk stays with the old release's FUSE server.
	s.must(s.A.Stop("handoff", syscall.SIGTERM))
	s.upgrade(s.A)
	s.move(g, s.A, tunnelled...)
	s.move(g, s.B, copyAll...)
	s.move(g, s.A, copyAll...)
	s.move(g, s.B, tunnelled...)
	s.remove("g")

	s.attachVolume(s.A)
	s.attachVolume(s.B)
	s.startOnDevice()
	s.run(s.A, "/run/installed", "peer", "map", "b", "--path", "/dev/vg=/dev/other")
	s.refused(copyAll, "has other names")
	s.run(s.A, "/run/installed", "peer", "map", "b", "--remove", "/dev/vg")
	s.refused(copyAll, "upgrade Handoff there")
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 1 20M 1M")
	s.migrate(s.A, "g", copyAll...)
	s.attachVolume(s.A)
	s.migrate(s.B, "g", copyAll...)
	s.sameContent(devicePath)
}

// The hosts begin on 0.2.0. Guests then move in both directions between that and this version.
func TestFleetUpgradesFrom020(t *testing.T) {
	binary, err := build020()
	if err != nil {
		t.Fatal(err)
	}
	s := newSite(t, lab.Options{Binary: binary})
	s.addDiskBase()
	s.systemImage(s.A, diskPath)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: diskPath}), true)
	s.awaitBase(s.A, "base")

	// The guest's disk stays with the old release's FUSE server.
	s.must(s.A.Stop("handoff", syscall.SIGTERM))
	s.upgrade(s.A)
	s.sh(s.A, `/run/installed doctor | grep 'peer b .*Handoff older than 0.3.0'`)
	s.move(g, s.A, tunnelled...)
	s.move(g, s.B, copyAll...)
	if !full {
		return
	}

	// The other path in each direction, with lookups in a warm cache and the codec that 0.2.0 added.
	s.configure(`mode = "similar+tpaq-1"`)
	s.run(s.A, "/run/installed", "warm", "g", "b")
	s.move(g, s.A, copyAll...)
	s.run(s.B, "handoff", "warm", "g", "a")
	s.move(g, s.B, tunnelled...)
	s.remove("g")

	// A guest that is shut off, with the record of a snapshot.
	s.startOnSystemImage(false)
	s.sh(s.A, `virsh destroy g; virsh snapshot-create-as g first --disk-only`)
	s.run(s.A, "/run/installed", "move", "g", "b")
	s.settled()
	s.virsh(s.B, "snapshot-info", "g", "first")
	s.sameContent(diskPath)
	s.run(s.B, "handoff", "move", "g", "a")
	s.settled()
	s.sh(s.A, `virsh snapshot-info g first; virsh start g`)
}

func TestJournalsOf010Settle(t *testing.T) {
	inFullSuiteOnly(t)
	s := releasedSite(t)
	s.configure("paused_timeout = \"2s\"\ndisk_directories = [\"/dev/vg\", \"" + lab.Images + "\"]")
	cases := s.cases()
	test := func(name string, run func(s *site)) {
		cases(name, func(s *site) {
			defer s.downgrade(s.B)
			run(s)
		})
	}
	test("a half image is removed", func(s *site) {
		s.startOnSystemImage(false)
		s.run(s.B, "truncate", "-s", "64M", diskPath)
		before := s.snapshot(s.B)
		s.crashWhileFilling(diskPath)
		s.run(s.B, "touch", "/var/lib/handoff/journal/.new-1") // A crash in the midst of a write leaves this.
		s.upgrade(s.B)
		s.settled()
		if after := s.snapshot(s.B); after != before {
			s.t.Errorf("the destination went from\n%s\nto\n%s", before, after)
		}
	})
	test("another file with its inode stays", func(s *site) {
		s.startOnSystemImage(false)
		s.crashWhileFilling(diskPath)
		s.sh(s.B, `rm "$1"; echo precious >"$1"`, diskPath)
		s.upgrade(s.B)
		s.settled()
		s.sh(s.B, `grep -qx precious "$1"`, diskPath)
	})
	test("a device is never wiped", func(s *site) {
		s.attachVolume(s.A)
		s.attachVolume(s.B)
		s.fillDevice(s.A)
		s.startOnDevice()
		s.crashWhileFilling(devicePath)
		other := s.attachVolume(s.B)
		s.fillDevice(s.B)
		before := s.content(other)
		s.upgrade(s.B)
		s.settled()
		if !bytes.Equal(s.content(other), before) {
			s.t.Error("the volume was changed")
		}
		s.logged(s.B, "does not say which device")
	})
	outcomes := map[fault.Point][2]string{fault.FinishSent: {"running", "absent"}, fault.Taken: {"shut off", "running"}}
	for point, states := range outcomes {
		test("a guest that is held at "+string(point), func(s *site) {
			s.startOnSystemImage(true)
			disarm := s.trap(point, s.cutLink)
			_ = s.tryMigrate(s.A, "g", tunnelled...) // The states below say how it ended.
			disarm()
			s.awaitPhase(s.B, control.Unknown)
			for _, h := range s.Hosts() {
				s.must(h.Stop("handoff", syscall.SIGTERM))
				s.upgrade(h)
			}
			defer s.downgrade(s.A)
			s.Link.SetDown(false)
			s.settled()
			if got := [2]string{s.state(s.A, "g"), s.state(s.B, "g")}; got != states {
				s.t.Errorf("the hosts have the guest %q, want %q", got, states)
			}
			if point == fault.Taken {
				s.sameContent(diskPath)
			} else {
				s.run(s.B, "test", "!", "-e", diskPath)
			}
		})
	}
}
