package e2e

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

const isoPath = lab.Images + "/disk.config"

func (s *site) makeOverlay(h *lab.Host, path string) lab.Disk {
	s.t.Helper()
	s.run(h, "qemu-img", "create", "-f", "qcow2", "-b", basePath, "-F", "raw", path)
	return lab.Disk{Path: path, Format: "qcow2"}
}

func TestFilesThatDifferBetweenHosts(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	for name, flags := range map[string][]string{"all": copyAll, "inc": copyInc, "tunnelled": tunnelled} {
		test("a backing file/"+name, func(s *site) {
			if name == "all" {
				inFullSuiteOnly(s.t)
			}
			for i, h := range s.Hosts() {
				s.systemImage(h, basePath)
				s.scribble(h, basePath, "raw", fmt.Sprintf("write -P %d 4k 4k", i+1), fmt.Sprintf("write -P 7 %dM 1M", 20+10*i))
			}
			s.start(s.A, bareSpec("g", s.makeOverlay(s.A, diskPath)), name == "tunnelled")
			s.readsInQEMU(s.A, "virtio-disk0", "write -P 3 1M 64k")
			s.keepsFile(s.B, basePath, func() { s.moveSeeingTheSame(s.A, append([]string{"--persistent"}, flags...)...) })
			s.sameContent(diskPath)
			if name != "tunnelled" && s.stat(s.B, diskPath).Size > 3*mib {
				s.t.Errorf("the new overlay holds more than the difference:\n%s", s.run(s.B, "qemu-img", "map", "-U", diskPath))
			}
			s.sh(s.B, `virsh destroy g; virsh start g`)
			s.keepsFile(s.A, basePath, func() { s.moveSeeingTheSame(s.B, flags...) })
			if left := s.sh(s.A, `find "$1" -name '*.handoff-*'`, lab.Images); left != "" {
				s.t.Errorf("the guest came home with %s", left)
			}
		})
	}
	for name, flags := range map[string][]string{"all": copyAll, "inc": copyInc} {
		test("a snapshot over a template/"+name, func(s *site) {
			if name == "all" {
				inFullSuiteOnly(s.t)
			}
			s.systemImage(s.A, basePath)
			s.systemImage(s.B, basePath)
			s.start(s.A, bareSpec("g", s.makeOverlay(s.A, diskPath)), false)
			s.readsInQEMU(s.A, "virtio-disk0", "write -P 3 1M 64k")
			s.virsh(s.A, "snapshot-create-as", "g", "s", "--disk-only", "--no-metadata")
			s.readsInQEMU(s.A, "virtio-disk0", "write -P 4 2M 64k")
			for _, from := range s.Hosts() {
				if bytes := s.moveSeeingTheSame(from, flags...); bytes > mib {
					s.t.Errorf("%d bytes, though both hosts have the template", bytes)
				}
			}
		})
	}
	test("an ISO", func(s *site) {
		for _, h := range s.Hosts() {
			s.sh(h, `head -c 1M /dev/urandom >"$1"`, isoPath)
		}
		s.start(s.A, bareSpec("g", lab.Disk{Path: isoPath, CDROM: true}), false)
		s.keepsFile(s.B, isoPath, func() { s.moveSeeingTheSame(s.A, "--live", "--persistent") })
		s.sh(s.B, `virsh destroy g; virsh start g`)
		s.moveSeeingTheSame(s.B, "--live")
		if drives := s.virsh(s.A, "domblklist", "g"); !strings.HasSuffix(drives, isoPath) {
			s.t.Errorf("the guest came home with %s", drives)
		}
	})
	test("an ISO that is there but empty", func(s *site) {
		s.sh(s.A, `head -c 1M /dev/urandom >"$1"`, isoPath)
		s.run(s.B, "truncate", "-s", "1M", isoPath)
		s.start(s.A, bareSpec("g", lab.Disk{Path: isoPath, CDROM: true}), false)
		s.moveSeeingTheSame(s.A, "--live")
		s.sameContent(isoPath)
	})
	test("a copy that stock libvirt would write over", func(s *site) {
		s.startOnSystemImage(false)
		s.sh(s.B, `echo precious >"$1"; truncate -s 64M "$1"`, diskPath)
		s.moveSeeingTheSame(s.A, copyAll...)
		s.sh(s.B, `head -c 9 "$1".before-handoff-* | grep precious`, diskPath)
	})
}

func TestClonesShareATemplateThatOneBrings(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{Shape: lab.Shape{Rate: 20 * lab.Mbit}})
	const templateSize = 4 * mib
	s.sh(s.A, `head -c "$2" /dev/urandom >"$1"`, basePath, strconv.Itoa(templateSize))
	clones := []string{"g", "second", "third"}
	for _, name := range clones {
		s.start(s.A, bareSpec(name, s.makeOverlay(s.A, lab.Images+"/"+name+".img")), false)
	}
	// The first fails after its template has come, and must leave that to the others.
	s.virsh(s.A, "migrate-setspeed", "g", "1")
	s.virsh(s.A, "blockresize", "g", "vda", "64M")
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 1 4M 60M")
	bytes := s.counting(func() {
		first := s.migrateInBackground(s.A, "g", copyAll...)
		s.awaitPhase(s.A, control.Copying)
		second, third := s.migrateInBackground(s.A, "second", copyInc...), s.migrateInBackground(s.A, "third", copyInc...)
		disarm := s.trap(fault.Prepared, func() error {
			_, err := s.B.Run("handoff", "abort", "g")
			return err
		})
		s.mustFail(s.outcome(first), "aborted")
		s.must(s.outcome(second))
		s.must(s.outcome(third))
		disarm()
	})
	s.settled()
	if bytes > templateSize*18/10 {
		t.Errorf("%d bytes: the template came more than once", bytes)
	}
	for _, name := range clones[1:] {
		s.sameContent(lab.Images + "/" + name + ".img")
	}
	files := strings.Fields(s.run(s.B, "ls", lab.Images))
	if !slices.Equal(files, []string{"base.img", "second.img", "shared", "third.img"}) {
		t.Errorf("the destination has %q", files)
	}
}

func TestTouchedBaseIsNotReadAgain(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	const baseSize = 48 * mib
	for _, h := range s.Hosts() {
		s.must(h.WriteSystemImage(basePath, 64*mib, baseSize))
	}
	s.start(s.A, bareSpec("g", s.makeOverlay(s.A, diskPath)), false)
	s.migrate(s.A, "g", copyInc...)
	bytesRead := func() int {
		read, err := strconv.Atoi(s.sh(s.A, `sed -n 's/^rchar: //p' "/proc/$(cat /run/handoff.lab-pid)/io"`))
		s.must(err)
		return read
	}
	before := bytesRead()
	s.run(s.A, "touch", basePath)
	s.run(s.B, "handoff", "check", "g", "a")
	if read := bytesRead() - before; read > baseSize/2 {
		t.Errorf("the daemon read %d bytes", read)
	}
	s.sh(s.A, `printf other | dd of="$1" conv=notrunc seek=9000 status=none; touch "$1"`, basePath)
	s.moveSeeingTheSame(s.B, copyInc...)
}
