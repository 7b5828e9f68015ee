package e2e

import (
	"strings"
	"syscall"
	"testing"

	"handoff/internal/lab"
)

func TestNewerLibvirtAndQEMU(t *testing.T) {
	newer := lab.Cache("debian13")
	for name, options := range map[string]lab.Options{"new to new": {RootA: newer, RootB: newer}, "old to new": {RootB: newer}} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, options)
			s.configure(`mode = "s2"`)
			if version := s.virsh(s.B, "version"); !strings.Contains(version, "libvirt 11.") || !strings.Contains(version, "QEMU 10.") {
				t.Fatalf("the destination runs\n%s", version)
			}
			for i, flags := range [][]string{tunnelled, copyInc, copyAll} {
				if !full && i == 2 {
					break
				}
				s.systemImage(s.A, basePath)
				s.systemImage(s.B, basePath)
				s.sh(s.A, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1"`, diskPath, basePath)
				spec := smallSpec("g", lab.Disk{Path: diskPath, Format: "qcow2", Unmap: true})
				if options.RootA != "" {
					spec.Edit = merge(t, `<os><type machine='pc-q35-10.0'>hvm</type></os>`)
				}
				g := s.start(s.A, spec, i == 0)
				if s.move(g, s.A, flags...); options.RootA != "" {
					s.move(g, s.B, flags...)
				}
				s.remove("g")
			}
		})
	}
}

func TestSharedFilesystemsAndVirtqemud(t *testing.T) {
	newer := lab.Cache("debian13")
	s := newSite(t, lab.Options{RootA: newer, RootB: newer})
	for _, h := range s.Hosts() {
		s.must(h.Stop("libvirtd", syscall.SIGTERM))
		s.sh(h, `echo "shared_filesystems = [\"$1\"]" >>/etc/libvirt/qemu.conf`, lab.Images)
		s.must(h.StartLibvirt())
	}
	// Debian builds no virtqemud, so this is libvirtd behind virtqemud's socket.
	s.sh(s.B, `mv /run/libvirt/libvirt-sock /run/libvirt/virtqemud-sock`)
	safe := []string{"--live", "--p2p", "--tunnelled"}
	s.startOnSystemImage(false)
	s.mustFail(s.tryMigrate(s.A, "g", safe...), "would be left behind")
	s.sh(s.A, `handoff track g; virsh destroy g; virsh start g`)
	s.migrate(s.A, "g", safe...)
	s.sameContent(diskPath)
}
