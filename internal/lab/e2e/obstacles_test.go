package e2e

import (
	"encoding/json"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

func (s *site) check(args ...string) (checks []control.Check) {
	s.t.Helper()
	out, err := s.A.Run("handoff", append([]string{"check", "--json"}, args...)...)
	s.must(json.Unmarshal([]byte(out), &checks))
	isRefused := false
	for _, check := range checks {
		isRefused = isRefused || len(check.Obstacles) > 0
	}
	if isRefused != (err != nil) {
		s.t.Fatalf("%+v ends with %v", checks, err)
	}
	return checks
}

func TestObstaclesComeFirstAndAllAtOnce(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	test("four in one message, and the same from check", func(s *site) {
		const outside, deleted = "/var/lib/outside.iso", lab.Images + "/deleted.iso"
		for _, path := range []string{diskPath, outside, deleted} {
			s.systemImage(s.A, path)
		}
		s.start(s.A, bareSpec("g", lab.Disk{Path: outside, CDROM: true}, lab.Disk{Path: deleted, CDROM: true}, lab.Disk{Path: diskPath}), false)
		s.virsh(s.A, "create", s.newGuest(bareSpec("free")).XML)
		defer s.virsh(s.A, "destroy", "free")
		s.virsh(s.A, "change-media", "g", "hda", "--eject", "--live", "--force")
		s.run(s.A, "rm", deleted)
		s.sh(s.B, `echo precious >"$1"`, diskPath)
		s.virsh(s.B, "define", s.newGuest(bareSpec("g")).XML)
		flags := append([]string{"--persistent"}, copyAll...)

		before := s.snapshot(s.B)
		checks := s.check("--all", "--copy-storage-all", "b")
		if len(checks) != 2 || len(checks[0].Obstacles) != 0 || len(checks[1].Obstacles) != 4 || s.snapshot(s.B) != before {
			s.t.Fatalf("check says %+v", checks)
		}
		s.refused(flags, append(checks[1].Obstacles, "4 obstacles", outside, "hdb --eject", "is in the way", "--dname")...)

		s.sh(s.A, `virsh change-media g hda --eject --config; virsh change-media g hdb --eject --live --config --force`)
		s.sh(s.B, `rm "$1"; virsh undefine g`, diskPath)
		s.sh(s.A, `handoff check g b | grep 'can move'`)
		s.migrate(s.A, "g", flags...)
	})
	test("check knows what libvirt would refuse", func(s *site) {
		s.startOnSystemImage(false)
		s.virsh(s.A, "destroy", "g")
		if got := s.check("--copy-storage-all", "g", "b")[0].Obstacles; len(got) != 1 || !strings.Contains(got[0], "does not run") {
			s.t.Errorf("check says %q", got)
		}
		s.sh(s.A, `ip link add edge type bridge; virsh start g; virsh attach-interface g bridge edge --model virtio`)
		got := strings.Join(s.check("--tunnelled", "g", "b")[0].Obstacles, "\n")
		if !strings.Contains(got, `the bridge "edge"`) || !strings.Contains(got, "would be left behind") {
			s.t.Errorf("check says %q", got)
		}
	})
	test("a disk that --xml takes into the directories", func(s *site) {
		const outside = "/var/lib/outside.img"
		s.systemImage(s.A, outside)
		s.start(s.A, bareSpec("g", lab.Disk{Path: outside}), false)
		s.moveSeeingTheSame(s.A, append(s.editedXML(s.A, "s|"+outside+"|"+diskPath+"|"), "--persistent", "--live", "--copy-storage-all")...)
		s.sh(s.B, `virsh destroy g; virsh start g`)
	})
	for name, flags := range paths {
		test("QEMU's last words/"+name, func(s *site) {
			s.startOnSystemImage(true)
			disarm := s.trap(fault.Prepared, func() error {
				pid, err := s.B.QEMUPID("g")
				if err != nil {
					return err
				}
				return s.B.Kill(pid, syscall.SIGTERM)
			})
			err := s.tryMigrate(s.A, "g", flags...)
			disarm()
			s.mustFail(err, "QEMU has ended", "terminating on signal 15")
			s.settled()
		})
	}
}

func TestDoctorLooksWhereLibvirtDoes(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.sh(s.A, `mkdir /var/lib/vms; virsh pool-create-as vms dir --target /var/lib/vms; virsh pool-create-as usual dir --target "$1"`, lab.Images)
	found := s.run(s.A, "handoff", "doctor")
	_, line, _ := strings.Cut(found, "put this in handoff.toml: ")
	line, _, _ = strings.Cut(line, "\n")
	if !strings.Contains(found, "vms (/var/lib/vms)") || strings.Contains(found, "usual") {
		t.Errorf("the doctor says\n%s", found)
	}
	s.configure(line)
	s.sh(s.A, `! handoff doctor | grep pools; grep "$1" /etc/handoff/handoff.toml`, lab.Images)

	// As under kolla, libvirtd has its own hooks, logs and disks.
	s.must(s.A.Stop("libvirtd", syscall.SIGTERM))
	s.must(s.A.Spawn("libvirtd", "unshare", "--mount", "sh", "-c", `for dir; do mount -t tmpfs tmpfs "$dir"; done; exec `+s.A.LibvirtDaemon(),
		"sh", "/etc/libvirt/hooks", "/var/log/libvirt/qemu", lab.Images))
	s.eventually(func() error {
		_, err := s.A.Virsh("list")
		return err
	})
	found, err := s.A.Run("handoff", "doctor")
	s.mustFail(err, "has problems")
	for _, words := range []string{"a container that lacks /etc/libvirt/hooks", "/var/log/libvirt/qemu, " + lab.Images} {
		if !strings.Contains(found, words) {
			t.Errorf("want %q in\n%s", words, found)
		}
	}
}

func TestLocalMigrationsAreLeftToStockLibvirt(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.virsh(s.A, "create", s.newGuest(bareSpec("g")).XML)
	migrate := func(from *lab.Host, flags ...string) error {
		to := s.Other(from).Address
		_, err := from.Virsh(append([]string{"migrate", "--live", "g", "qemu+unix:///system?socket=/run/handoff/route.sock&peer=" + to, "tcp://" + to}, flags...)...)
		return err
	}
	handoffs := func() string { return s.sh(s.A, `grep -c 'handoff starts' /var/log/handoff.log || true`) }

	s.configure(`stock_peers = ["10.77.0.0/24"]`)
	s.mustFail(migrate(s.A), "stock_peers", "qemu+tls://10.77.0.2/system")
	const overTCP = "stock_uri = \"qemu+tcp://%s/system\"\n"
	s.configure(overTCP + `stock_peers = ["10.77.0.2/32", "A"]`)
	s.must(migrate(s.A, "--p2p"))
	s.must(migrate(s.B))
	if got := handoffs(); got != "0" || s.state(s.A, "g") != "running" {
		t.Errorf("there were %s handoffs", got)
	}
	s.configure(overTCP + `stock_peers = ["192.0.2.0/24", "far-*"]`)
	s.must(migrate(s.A))
	if got := handoffs(); got != "1" {
		t.Errorf("there were %s handoffs", got)
	}
}
