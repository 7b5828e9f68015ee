package e2e

import (
	"fmt"
	"testing"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

func newestSite(t *testing.T) *site {
	return newSite(t, lab.Options{RootA: lab.Cache("newest"), RootB: lab.Cache("newest")})
}

func TestNewerLibvirtAndQEMU(t *testing.T) {
	t.Parallel()
	debian13, newest := lab.Cache("debian13"), lab.Cache("newest")
	for name, c := range map[string]struct {
		options lab.Options
		// machine is one that both hosts know, and qemu the least that the destination must run.
		machine string
		qemu    int
		inCI    bool
	}{
		"newest to newest": {lab.Options{RootA: newest, RootB: newest}, "pc-q35-11.1", 11, true},
		"oldest to newest": {lab.Options{RootB: newest}, "", 11, false},
		"oldest to 10":     {lab.Options{RootB: debian13}, "", 10, false},
	} {
		t.Run(name, func(t *testing.T) {
			if !c.inCI {
				inFullSuiteOnly(t)
			}
			s := newSite(t, c.options)
			s.configure(`mode = "s2"`)
			if major := s.qemuMajorVersion(s.B); major < c.qemu {
				t.Fatalf("the destination runs QEMU %d", major)
			}
			for i, flags := range [][]string{tunnelled, copyAll, copyInc} {
				if !full && i == 2 {
					break
				}
				s.systemImage(s.A, basePath)
				s.systemImage(s.B, basePath)
				s.sh(s.A, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1"`, diskPath, basePath)
				spec := smallSpec("g", lab.Disk{Path: diskPath, Format: "qcow2", Unmap: true})
				if c.machine != "" {
					spec.Edit = merge(t, `<os><type machine='`+c.machine+`'>hvm</type></os>`)
				}
				g := s.start(s.A, spec, i == 0)
				s.abortInFirstPass(g, flags)
				s.move(g, s.A, flags...)
				if c.machine != "" {
					s.move(g, s.B, flags...)
				}
				s.remove("g")
			}
		})
	}
}

func (s *site) qemuMajorVersion(h *lab.Host) (major int) {
	s.t.Helper()
	_, err := fmt.Sscanf(s.run(h, "qemu-img", "--version"), "qemu-img version %d", &major)
	s.must(err)
	return major
}

func (s *site) abortInFirstPass(g *lab.Guest, flags []string) {
	s.t.Helper()
	disarm := s.trap(fault.FirstPass, func() error {
		_, err := s.A.Virsh("domjobabort", g.Name)
		return err
	})
	s.mustFail(s.outcome(s.migrateInBackground(s.A, g.Name, append([]string{"--bandwidth", "10"}, flags...)...)))
	disarm()
	s.settled()
	s.must(g.Verify(s.A))
}

func TestSharedFilesystems(t *testing.T) {
	newer := lab.Cache("debian13")
	s := newSite(t, lab.Options{RootA: newer, RootB: newer})
	s.configureQEMU(`shared_filesystems = ["` + lab.Images + `"]`)
	safe := []string{"--live", "--p2p", "--tunnelled"}
	s.startOnSystemImage(false)
	s.mustFail(s.tryMigrate(s.A, "g", safe...), "would be left behind")
	s.sh(s.A, `handoff track g; virsh destroy g; virsh start g`)
	s.migrate(s.A, "g", safe...)
	s.sameContent(diskPath)
}
