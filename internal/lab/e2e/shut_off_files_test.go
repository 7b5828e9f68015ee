package e2e

import (
	"fmt"
	"maps"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/lab"
)

// defineWith defines g, with these elements added to its definition.
func (s *site) defineWith(elements string, disks ...lab.Disk) {
	s.t.Helper()
	spec := bareSpec("g", disks...)
	spec.Edit = merge(s.t, elements)
	s.virsh(s.A, "define", s.newGuest(spec).XML)
}

// seenAtAColdStart starts g for as long as it takes to read its disks.
func (s *site) seenAtAColdStart(h *lab.Host) map[string]string {
	s.t.Helper()
	s.virsh(h, "start", "--paused", "g")
	defer s.virsh(h, "destroy", "g")
	return s.seenByGuest(h)
}

func (s *site) moveShutOffSeeingTheSame(from *lab.Host) {
	s.t.Helper()
	before := s.seenAtAColdStart(from)
	s.moveWhole(from)
	if after := s.seenAtAColdStart(s.Other(from)); !maps.Equal(after, before) {
		s.t.Errorf("the guest saw %q, and now sees %q", before, after)
	}
}

// mapImages gives the images another directory at B, until the test ends.
func (s *site) mapImages() {
	s.t.Helper()
	s.run(s.A, "handoff", "peer", "map", "b", "--path", lab.Images+"="+mappedImages)
	s.run(s.B, "mkdir", "-p", mappedImages)
	s.t.Cleanup(func() { s.run(s.A, "handoff", "peer", "map", "b", "--remove", lab.Images) })
}

func TestShutOffGuestMovesInAnyFormat(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	for name, c := range map[string]struct {
		format, create string
		isMapped       bool
	}{
		"vmdk": {"vmdk", `qemu-img create -f vmdk base.vmdk 8M; qemu-io -f vmdk base.vmdk -c "write -P 1 0 2M"
			qemu-img create -f vmdk -b base.vmdk -F vmdk g.img`, true},
		"vmdk in extents": {"vmdk", `qemu-img create -f vmdk -o subformat=twoGbMaxExtentFlat base.vmdk 8M
			qemu-io -f vmdk base.vmdk -c "write -P 1 0 2M"
			qemu-img create -f vmdk -o subformat=twoGbMaxExtentSparse -b "$PWD/base.vmdk" -F vmdk g.img`, true},
		"qed":       {"qed", `yes | head -c 8M >base; qemu-img create -f qed -b "$PWD/base" -F raw g.img`, true},
		"vdi":       {"vdi", `qemu-img create -f vdi g.img 8M`, false},
		"data file": {"qcow2", `qemu-img create -f qcow2 -o data_file="$PWD/g.data" g.img 8M`, false},
	} {
		if !full && name != "vmdk in extents" {
			continue
		}
		test(name, func(s *site) {
			s.sh(s.A, `cd "$1"; `+c.create+`; chmod 666 *`, lab.Images)
			s.scribble(s.A, diskPath, c.format, "write -P 2 1M 2M")
			s.defineWith("", lab.Disk{Path: diskPath, Format: c.format})
			there := diskPath
			if c.isMapped {
				s.mapImages()
				there = mappedImages + "/g.img"
			}
			s.moveShutOffSeeingTheSame(s.A)
			s.sh(s.B, `qemu-io --image-opts "driver=$2,backing=,file.filename=$1" -c "write -P 3 4M 1M"`, there, c.format)
			s.moveShutOffSeeingTheSame(s.B)
		})
	}
}

const optionalISO = `<devices><disk type='file' device='cdrom'>
	<source file='/var/lib/iso/gone.iso' startupPolicy='optional'/><target dev='hdc' bus='ide'/></disk></devices>`

func TestPlacesOfAGuestsFiles(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	test("an optional ISO that is gone", func(s *site) {
		s.defineWith(optionalISO)
		s.moveWhole(s.A)
		s.virsh(s.B, "start", "--paused", "g")
	})
	test("a private directory, which is a pool's", func(s *site) {
		const private = lab.Images + "/private"
		s.sh(s.A, `install -d -m 700 -o libvirt-qemu "$1"; truncate -s 1M "$1/g.img" "$2"`, private, diskPath)
		s.virsh(s.B, "pool-create-as", "images", "dir", "--target", lab.Images)
		defer s.virsh(s.B, "pool-destroy", "images")
		s.defineWith("", lab.Disk{Path: private + "/g.img"}, lab.Disk{Path: diskPath})
		s.moveWhole(s.A)
		if access := s.run(s.B, "stat", "-c", "%a %U", private); strings.TrimSpace(access) != "700 libvirt-qemu" {
			s.t.Errorf("the directory arrived as %s", access)
		}
		if volumes := s.virsh(s.B, "vol-list", "images"); !strings.Contains(volumes, diskPath) {
			s.t.Errorf("the pool has only\n%s", volumes)
		}
		s.virsh(s.B, "start", "--paused", "g")
	})
	test("an ISO outside the directories", func(s *site) {
		const iso = "/var/lib/iso/install.iso"
		for _, h := range s.Hosts() {
			s.sh(h, `mkdir -p "${1%/*}"; yes | head -c 1M >"$1"`, iso)
		}
		s.start(s.A, bareSpec("g", lab.Disk{Path: iso, CDROM: true}), false)
		s.keepsFile(s.B, iso, func() { s.moveWhole(s.A) })

		s.sh(s.A, `echo other >"$1"`, iso)
		s.expectStayed(s.moveByCommand(s.B, "g", "a")["g"], "disk_directories")
		s.sh(s.A, `yes | head -c 1M >"$1"`, iso)
		s.virsh(s.B, "change-media", "g", "hda", "--eject", "--live", "--force")
		s.moveWhole(s.B)
		s.sh(s.A, `virsh destroy g; virsh start --paused g; virsh domblklist g | grep "$1"`, iso)
	})
}

func TestManagedSaveThatLibvirtDoesNotKnowOfIsNamed(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.start(s.A, bareSpec("g"), false)
	s.virsh(s.A, "managedsave", "g")
	move := s.moveByCommand(s.A, "g", "b")["g"]
	if !strings.Contains(fmt.Sprint(move.Warnings), "restart libvirtd") {
		t.Errorf("%+v", move)
	}
	s.settled()
	s.must(s.B.Stop("libvirtd", syscall.SIGTERM))
	s.must(s.B.StartLibvirt())
	s.sh(s.B, `virsh dominfo g | grep 'Managed save: *yes'`)
}

func TestEncryptedOverlayGetsItsBackingFilesNewPath(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	for _, h := range s.Hosts() {
		s.defineSecret(h)
	}
	s.mapImages()
	s.sh(s.A, `yes | head -c 8M >"$1"`, basePath)
	s.makeEncryptedOverlay(diskPath, basePath)
	s.startWithDisk("file", "qcow2", fileSource+encryption, true)
	s.moveSeeingTheSame(s.A, append([]string{"--persistent", "--undefinesource"}, tunnelled...)...)
	s.sh(s.B, `virsh destroy g; qemu-img info "$1/g.img" | grep "backing file: $1/"`, mappedImages)
	s.moveShutOffSeeingTheSame(s.B)
}
