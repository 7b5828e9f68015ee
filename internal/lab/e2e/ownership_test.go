package e2e

import (
	"strings"
	"testing"
	"time"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

func TestOnlyOurOwnHalfImageIsRemoved(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	const dir = lab.Images + "/instance"
	const path = dir + "/disk"
	// As Nova does, the destination has made the directory and an empty image.
	crash := func(s *site) {
		s.systemImage(s.A, path)
		s.sh(s.B, `mkdir "$1"; truncate -s 64M "$2"`, dir, path)
		s.start(s.A, bareSpec("g", lab.Disk{Path: path}), false)
		s.crashWhileFilling(path)
	}
	keeps := func(s *site) {
		s.must(s.B.StartDaemon())
		s.settled()
		s.sh(s.B, `grep -qx precious "$1"`, path)
		s.logged(s.B, "left "+path)
	}
	test("another file has its path", func(s *site) {
		crash(s)
		s.sh(s.B, `rm "$1"; echo precious >"$1"`, path)
		keeps(s)
	})
	test("another file was copied over it", func(s *site) {
		crash(s)
		time.Sleep(3 * time.Second) // A write in the moment of the crash counts as QEMU's.
		s.sh(s.B, `echo precious >"$1"`, path)
		keeps(s)
	})
	test("its directory has gone", func(s *site) {
		crash(s)
		s.run(s.B, "rm", "-r", dir)
		s.must(s.B.StartDaemon())
		s.settled()
		s.migrate(s.A, "g", copyAll...)
		s.sameContent(path)
	})
	test("the guest has come by other means", func(s *site) {
		crash(s)
		s.sh(s.B, `chmod -x /etc/libvirt/hooks/qemu.d/handoff; kill -HUP "$(cat /run/libvirtd.lab-pid)"`)
		s.virsh(s.A, "migrate", "--live", "--copy-storage-all", "--suspend", "--persistent", "g", s.B.StockURI(), "tcp://"+s.B.Address)
		s.run(s.B, "handoff", "init")
		s.must(s.B.StartDaemon())
		s.settled()
		if state := s.state(s.B, "g"); state != "paused" {
			s.t.Errorf("the only copy of the guest is %s", state)
		}
		s.sameContent(path)
	})
	test("a raw disk that begins like an empty qcow2 image", func(s *site) {
		s.startOnSystemImage(false)
		s.sh(s.B, `qemu-img create -q -f qcow2 "$1" 64M; truncate -s 1M "$1"; echo precious >>"$1"`, diskPath)
		s.refused(copyAll, "is in the way")
	})
}

// discardHeldCopy has the link drop just as the destination finishes, so that the guest stays.
func (s *site) discardHeldCopy(flags ...string) {
	s.t.Helper()
	s.configure(`paused_timeout = "2s"`)
	disarm := s.trap(fault.FinishSent, s.cutLink)
	s.mustFail(s.tryMigrate(s.A, "g", flags...), "so the guest stays here")
	disarm()
	s.awaitPhase(s.B, control.Unknown)
	s.Link.SetDown(false)
	s.settled()
	if here, there := s.state(s.A, "g"), s.state(s.B, "g"); here != "running" || there != "absent" {
		s.t.Fatalf("the guest is %s at the source and %s at the destination", here, there)
	}
	s.sh(s.B, `! grep -e s.img -e swtpm /proc/mounts`)
}

func TestDiscardingACopySparesWhatItShares(t *testing.T) {
	s := newestSite(t)
	const disk, tpm = lab.Shared + "/s.img", "/var/lib/libvirt/swtpm"
	s.configureQEMU(`remember_owner = 0`)
	s.configureQEMU(`shared_filesystems = ["` + lab.Shared + `"]`)
	s.systemImage(s.A, disk)
	spec := bareSpec("g", lab.Disk{Path: disk, Cache: "none"})
	spec.Edit = merge(t, `<devices><tpm model='tpm-tis'><backend type='emulator' version='2.0'/></tpm></devices>`)
	s.start(s.A, spec, false)
	// Debian's swtpm cannot share its state, so the destination gets a copy that must not go either.
	s.sh(s.A, `cp -a "$1" "$2"`, tpm, s.Dir)
	s.sh(s.B, `mkdir -p "$1"; cp -a "$2"/swtpm/. "$1"`, tpm, s.Dir)
	shared := func() string {
		return s.sh(s.B, `stat -c '%n %U:%G' "$1"; find "$2" -name '*.permall'`, disk, tpm)
	}
	before := shared()
	if strings.Contains(before, "root") || !strings.Contains(before, "permall") {
		t.Fatalf("the guest runs on\n%s", before)
	}
	// A change of owner shows here, however brief.
	s.must(s.A.Spawn("owners", "timeout", "120", "sh", "-c", `while :; do stat -c %U "$0"; sleep 0.005; done`, disk))

	s.discardHeldCopy("--live")
	if after := shared(); after != before {
		t.Errorf("the running guest's files went from\n%s\nto\n%s", before, after)
	}
	s.sh(s.A, `kill "$(cat /run/owners.lab-pid)"; ! grep -m1 root /var/log/owners.log >&2`)
	s.migrate(s.A, "g", "--live")
}

func TestOwnerOfASharedDiskOutlivesACrashOfTheCopy(t *testing.T) {
	s := newSite(t, lab.Options{})
	const disk = lab.Shared + "/s.img"
	s.configureQEMU(`remember_owner = 0`)
	s.systemImage(s.A, disk)
	s.start(s.A, bareSpec("g", lab.Disk{Path: disk, Cache: "none"}), false)
	before := s.stat(s.A, disk).Uid
	disarm := s.trap(fault.FinishSent, func() error {
		_, err := s.B.Virsh("destroy", "g")
		return err
	})
	s.mustFail(s.tryMigrate(s.A, "g", "--live", "--unsafe"), "QEMU has ended")
	disarm()
	s.settled()
	if after := s.stat(s.A, disk).Uid; after != before || before == 0 {
		t.Errorf("the disk went from user %d to user %d", before, after)
	}
}

func TestStoppingOneGuestSparesAnothersDisk(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.systemImage(s.A, diskPath)
	// A USB disk can be unplugged without the guest's help.
	spec := bareSpec("first")
	spec.Edit = func(d *libvirtxml.Domain) {
		d.Devices.Controllers = nil
		merge(t, `<devices><disk type='file'><source file='`+diskPath+`'/><target dev='sda' bus='usb'/></disk></devices>`)(d)
	}
	first := s.start(s.A, spec, true)
	s.virsh(s.A, "detach-disk", first.Name, "sda")
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Cache: "none"}), false)
	s.virsh(s.A, "destroy", first.Name)
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 3 0 4k")
	s.readsInQEMU(s.A, "virtio-disk0", "read -P 3 0 4k")

	s.virsh(s.A, "destroy", "g")
	s.configure("") // A reload starts the round that the daemon makes each minute.
	s.eventually(func() error {
		_, err := s.A.Run("sh", "-c", "! grep fuse.handoff /proc/mounts")
		return err
	})
}

func TestAnotherMountIsNotTakenForOurs(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startOnSystemImage(true)
	s.killDiskServer(s.A)
	s.sh(s.A, `umount -l "$1"; echo theirs >/run/theirs; mount --bind /run/theirs "$1"; virsh destroy g; grep -qx theirs "$1"`, diskPath)
}
