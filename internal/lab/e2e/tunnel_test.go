package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"handoff/internal/control"
	"handoff/internal/lab"
)

const basePath = lab.Images + "/base.img"

// awaitBase waits until a tracked disk's dirty map is complete.
func (s *site) awaitBase(h *lab.Host, base string) {
	s.t.Helper()
	s.eventually(func() error {
		if disks := s.status(h).Disks; !slices.Contains(disks, control.TrackedDisk{Path: diskPath, Base: base}) {
			return fmt.Errorf("the tracked disks are %+v", disks)
		}
		return nil
	})
}

func TestTunnelledThereAndBack(t *testing.T) {
	s := newSite(t, lab.Options{Shape: wan})
	s.systemImage(s.A, diskPath)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: diskPath}), true)

	withoutBase := s.move(g, s.A, tunnelled...)
	if disks := s.status(s.B).Disks; len(disks) != 1 || len(s.status(s.A).Disks) != 0 {
		t.Fatalf("tracking did not follow the guest: %+v", disks)
	}
	s.must(s.Link.Reshape(lab.Shape{}))
	s.move(g, s.B, tunnelled...)

	// The bases have other names on each host, and are found by their content.
	save := filepath.Join(s.Dir, "base.save")
	s.virsh(s.A, "save", "g", save)
	for _, h := range s.Hosts() {
		s.systemImage(h, basePath)
		s.run(h, "handoff", "base", "add", "on-"+h.Name, "--disk", basePath, "--memory", save)
	}
	s.virsh(s.A, "restore", save)
	s.awaitBase(s.A, "on-a")
	s.must(s.Link.Reshape(wan))
	there := s.move(g, s.A, tunnelled...)
	s.awaitBase(s.B, "on-b")
	back := s.move(g, s.B, tunnelled...)
	if max(there, back) > withoutBase/2 {
		t.Errorf("%d and %d bytes with a base, and %d without", there, back, withoutBase)
	}
	if left := s.sh(s.A, "ls "+lab.Images); !slices.Equal(strings.Fields(left), []string{"base.img", "g.img", "shared"}) {
		t.Errorf("the images are %q", left)
	}
}

// The daemons are built with the race detector here, and newSite reads their logs.
func TestSeveralDisksOnBothPathsWithoutRaces(t *testing.T) {
	inFullSuiteOnly(t)
	binary := filepath.Join(t.TempDir(), "handoff")
	if err := lab.Build(binary, "-race"); err != nil {
		t.Fatal(err)
	}
	s := newSite(t, lab.Options{Binary: binary})
	s.configure(`mode = "s2"`)
	overlay, plain := lab.Images+"/overlay.qcow2", lab.Images+"/plain.qcow2"
	s.systemImage(s.A, diskPath)
	s.systemImage(s.A, basePath)
	s.sh(s.A, `qemu-img create -q -f qcow2 -b base.img -F raw "$1"; qemu-img create -q -f qcow2 "$2" 32M`, overlay, plain)
	g := s.start(s.A, smallSpec("g",
		lab.Disk{Path: diskPath, Cache: "none", Unmap: true},
		lab.Disk{Path: overlay, Format: "qcow2"},
		lab.Disk{Path: plain, Format: "qcow2", Cache: "directsync"},
	), true)
	s.move(g, s.A, tunnelled...)
	s.move(g, s.B, copyAll...)
	s.move(g, s.A, "--live", "--unsafe")
	s.move(g, s.B, tunnelled...)
	s.virsh(s.A, "destroy", "g")
	s.sh(s.A, `qemu-img check "$1"; qemu-img check "$2"; ! grep fuse.handoff /proc/mounts`, overlay, plain)
}
