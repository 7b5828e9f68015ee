package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/lab"
)

// cases runs subtests on one site, and takes the domain g and all images away after each.
func (s *site) cases() func(name string, run func(s *site)) {
	return func(name string, run func(s *site)) {
		s.t.Run(name, func(t *testing.T) {
			defer s.in(t).remove("g")
			run(s.in(t))
		})
	}
}

func (s *site) startOnSystemImage(track bool) *lab.Guest {
	s.t.Helper()
	s.systemImage(s.A, diskPath)
	return s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), track)
}

func TestMistakesGetOneClearMessage(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startOnSystemImage(true)
	files := func() string { return s.sh(s.A, `find /etc/handoff /var/lib/handoff -type f | sort | xargs cksum`) }
	before := files()
	for command, words := range map[string]string{
		"uri nowhere":                        `unknown peer "nowhere"`,
		"peer remove nowhere":                `unknown peer "nowhere"`,
		"peer add c 10.77.0.2 abcd":          "not a fingerprint",
		"peer add ../c 10.77.0.2 " + zeroKey: "cannot be a name",
		"peer add b 10.77.0.2 " + zeroKey:    "peer b exists",
		"track nothing":                      `no such domain: "nothing"`,
		"base add x --domain nothing":        `no such domain: "nothing"`,
		"base add x --disk /nothing":         "/nothing",
		"base remove x":                      "there is no base x",
		"resolve g --keep source":            "0 unsettled handoffs",
		"abort g":                            "no handoff that matches",
		"daemon":                             "already running",
		"base add x --disk " + diskPath + " --memory /etc/passwd": "not a save image",
	} {
		_, err := s.A.Run("handoff", strings.Fields(command)...)
		s.mustFail(err, words)
		if strings.Contains(err.Error(), "\n") {
			t.Errorf("more than one line: %v", err)
		}
	}
	s.run(s.A, "handoff", "init")
	if files() != before {
		t.Errorf("the files went from\n%s\nto\n%s", before, files())
	}

	keyA, keyB := s.run(s.A, "handoff", "id"), s.run(s.B, "handoff", "id")
	s.sh(s.A, `handoff peer remove b; handoff peer add b "$1" "$2"`, s.B.Address, zeroKey)
	s.refused(tunnelled, "does not match the pinned fingerprint", keyB)
	s.sh(s.A, `handoff peer remove b; handoff peer add b "$1" "$2"`, s.B.Address, keyB)

	s.run(s.B, "handoff", "peer", "remove", "a")
	s.refused(copyAll, "does not know this host's key")
	s.run(s.B, "handoff", "peer", "add", "a", s.A.Address, keyA)

	_, err := s.A.Run("virsh", "-c", s.B.HandoffURI(), "list")
	s.mustFail(err, "only a destination for `virsh migrate`")
	_, err = s.A.Run("setpriv", "--reuid=65534", "virsh", "-c", s.B.HandoffURI(), "uri")
	s.mustFail(err, "Permission denied")

	s.must(s.B.Stop("handoff", syscall.SIGTERM))
	s.mustFail(s.tryMigrate(s.A, "g", tunnelled...), "start `handoff daemon` there")
	_, err = s.B.Run("handoff", "status")
	s.mustFail(err, "the daemon is not running")
	s.must(s.B.StartDaemon())
	s.migrate(s.A, "g", tunnelled...)
}

var zeroKey = strings.Repeat("01", 32)

func TestNoDiskIsLeftBehindOrDestroyed(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	test("untracked and not copied", func(s *site) {
		s.startOnSystemImage(false)
		s.systemImage(s.B, diskPath) // stock libvirt would resume the guest on this
		s.refused(tunnelled, "disk vda", diskPath, "would be left behind", "--copy-storage-all")
		s.refused([]string{"--live", "--unsafe"}, "would be left behind")
	})
	test("left out of --migrate-disks", func(s *site) {
		s.systemImage(s.A, diskPath)
		s.systemImage(s.A, basePath)
		s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}, lab.Disk{Path: basePath}), false)
		s.refused(append([]string{"--unsafe", "--migrate-disks", "vda"}, copyAll...), "disk vdb", "would be left behind")
	})
	test("an unrelated file", func(s *site) {
		s.startOnSystemImage(true)
		s.sh(s.B, `echo precious >"$1"`, diskPath)
		s.refused(tunnelled, diskPath, "is in the way")
		s.refused(copyAll, diskPath, "is in the way")
	})
	test("another domain's disk", func(s *site) {
		s.startOnSystemImage(false)
		s.sh(s.B, `truncate -s 64M "$1"`, diskPath)
		s.virsh(s.B, "define", s.newGuest(bareSpec("other", lab.Disk{Path: diskPath})).XML)
		defer s.virsh(s.B, "undefine", "other")
		s.refused(copyAll, `in use by domain "other"`)
	})
	test("an older copy that was written to since", func(s *site) {
		s.startOnSystemImage(false)
		s.migrate(s.A, "g", copyAll...)
		s.sh(s.A, `echo precious >>"$1"`, diskPath)
		s.migrate(s.B, "g", copyAll...)
		s.sameContent(diskPath)
		s.sh(s.A, `tail -c 9 "$1".before-handoff-* | grep precious`, diskPath)
	})
	test("an older copy outlives a failure", func(s *site) {
		s.startOnSystemImage(true)
		s.migrate(s.A, "g", append([]string{"--undefinesource"}, tunnelled...)...)
		before, inode := s.snapshot(s.A), s.stat(s.A, diskPath).Ino
		disarm := s.trap("finish-sent", func() error {
			_, err := s.A.Virsh("destroy", "g")
			return err
		})
		s.mustFail(s.tryMigrate(s.B, "g", append([]string{"--persistent"}, tunnelled...)...), "QEMU has ended")
		disarm()
		s.settled()
		if s.snapshot(s.A) != before || s.stat(s.A, diskPath).Ino != inode {
			s.t.Errorf("the old host went from\n%s\nto\n%s", before, s.snapshot(s.A))
		}
		s.migrate(s.B, "g", tunnelled...)
	})
	test("outside the directories, after symlinks", func(s *site) {
		s.startOnSystemImage(false)
		s.sh(s.B, `truncate -s 64M /var/lib/elsewhere; ln -s /var/lib/elsewhere "$1"`, diskPath)
		s.refused(copyAll, "/var/lib/elsewhere", "disk_directories")
	})
	test("outside the directories, in the stored definition", func(s *site) {
		g := s.startOnSystemImage(false)
		stored := filepath.Join(s.Dir, "stored.xml")
		s.sh(s.A, `virsh dumpxml --migratable g | sed "s|$1|/etc/shadow|" >"$2"`, diskPath, stored)
		flags := append([]string{"--persistent", "--persistent-xml", stored}, copyAll...)
		s.refused(flags, "/etc/shadow")
		// With --p2p, libvirt shows that definition only at the end.
		s.mustFail(s.tryMigrate(s.A, g.Name, append(flags, "--p2p")...), "/etc/shadow")
		s.settled()
		if s.state(s.A, "g") != "running" || s.state(s.B, "g") != "absent" {
			s.t.Error("the guest is not at the source alone")
		}
	})
	test("too little space", func(s *site) {
		const small = lab.Images + "/small"
		s.systemImage(s.A, small+"/g.img")
		s.start(s.A, bareSpec("g", lab.Disk{Path: small + "/g.img"}), false)
		s.sh(s.B, `mkdir "$1"; mount -t tmpfs -o size=4m,mode=755 tmpfs "$1"`, small)
		defer s.run(s.B, "umount", small)
		s.refused(copyAll, "not enough space for disk vda")
	})
	test("internal snapshots", func(s *site) {
		s.sh(s.A, `qemu-img create -q -f qcow2 "$1" 8M; qemu-img snapshot -c monday "$1"`, diskPath)
		s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"}), true)
		s.refused(copyAll, "internal snapshots")
		s.migrate(s.A, "g", tunnelled...)
		s.sh(s.B, `qemu-img snapshot -U -l "$1" | grep monday`, diskPath)
	})
	test("an ISO that has been deleted", func(s *site) {
		s.systemImage(s.A, diskPath)
		s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, CDROM: true}), false)
		s.run(s.A, "rm", diskPath)
		s.refused(copyAll, "virsh change-media DOMAIN hda --eject")
	})
	test("libvirt's own refusal", func(s *site) {
		emulator := "/var/lib/only-on-a"
		s.must(os.Symlink("/usr/bin/qemu-system-x86_64", s.A.Path(emulator)))
		s.systemImage(s.A, diskPath)
		spec := bareSpec("g", lab.Disk{Path: diskPath})
		spec.Edit = func(d *libvirtxml.Domain) { d.Devices.Emulator = emulator }
		s.start(s.A, spec, true)
		for _, flags := range [][]string{copyAll, tunnelled} {
			s.refused(flags, "error: Cannot check QEMU binary "+emulator)
		}
	})
	test("flags that would bypass us", func(s *site) {
		s.startOnSystemImage(false)
		s.refused(append([]string{"--disks-uri=tcp://10.77.0.2:49999"}, copyAll...), "--disks-uri is refused")
		s.refused(append([]string{"--tls"}, tunnelled...), "--tls is refused with --tunnelled")
	})
}
