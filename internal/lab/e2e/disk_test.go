package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"handoff/internal/lab"
)

// scribble changes an image that no guest has open, as qemu-io commands say.
func (s *site) scribble(h *lab.Host, path, format string, commands ...string) {
	s.t.Helper()
	args := []string{"-f", format, path}
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	s.run(h, "qemu-io", args...)
}

// arrivedThin checks a disk's content, and that it takes little more room than it did.
func (s *site) arrivedThin(path string) {
	s.t.Helper()
	s.sameContent(path)
	s.run(s.A, "sync")
	if a, b := s.stat(s.A, path).Blocks, s.stat(s.B, path).Blocks; b > a*110/100 {
		s.t.Errorf("%s takes %d sectors on a and %d on b", path, a, b)
	}
}

func (s *site) header(h *lab.Host) string {
	s.t.Helper()
	return s.sh(h, `qemu-img info -U --backing-chain "$1" | grep -E '^(image|file format|virtual size|cluster_size):'`, diskPath)
}

func TestDiskShapes(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	const middle, iso = lab.Images + "/middle.qcow2", lab.Images + "/install.iso"

	for _, unmap := range []bool{false, true} {
		for name, flags := range map[string][]string{"all": copyAll, "inc": copyInc} {
			if !full && unmap != (name == "all") {
				continue
			}
			test(fmt.Sprintf("qcow2 over a backing file/%s/unmap=%t", name, unmap), func(s *site) {
				s.systemImage(s.A, basePath)
				s.systemImage(s.B, basePath)
				s.sh(s.A, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1" 1G`, diskPath, basePath)
				s.scribble(s.A, diskPath, "qcow2", "write -P 1 1M 3M", "write -z 5M 1M", "write -P 0 7M 4k", "write -P 2 900M 5k")
				s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2", Unmap: unmap}), false)
				if bytes := s.migrate(s.A, "g", flags...); bytes > mib {
					s.t.Errorf("%d bytes: the backing file did not serve as a base", bytes)
				}
				s.arrivedThin(diskPath)
				if s.header(s.A) != s.header(s.B) {
					s.t.Errorf("it arrived as\n%s", s.header(s.B))
				}
			})
		}
		test(fmt.Sprintf("raw, sparse and of an odd size/unmap=%t", unmap), func(s *site) {
			const odd = lab.Images + "/new dir/größe, 1.img"
			s.must(s.A.WriteSystemImage(odd, 300*mib+700, 2*mib))
			s.sh(s.A, `echo tail >>"$1"; chown daemon:mail "$1"; chmod 640 "$1"`, odd)
			s.start(s.A, bareSpec("g", lab.Disk{Path: odd, Unmap: unmap}), unmap)
			s.migrate(s.A, "g", copyAll...)
			s.arrivedThin(odd)
			s.virsh(s.B, "destroy", "g")
			if got := s.run(s.B, "stat", "-c", "%U:%G %a %s", odd); got != fmt.Sprint("daemon:mail 640 ", 300*mib+705) {
				s.t.Errorf("it arrived as %s", got)
			}
		})
	}

	for name, flags := range map[string][]string{"all": copyAll, "inc": copyInc, "tunnelled": tunnelled} {
		test("a chain and an ISO that only the source has/"+name, func(s *site) {
			if name == "all" {
				inFullSuiteOnly(s.t)
			}
			s.systemImage(s.A, basePath)
			s.must(s.A.WriteSystemImage(iso, mib+2048, mib))
			s.sh(s.A, `qemu-img create -q -f qcow2 -b base.img -F raw "$2"; qemu-img create -q -f qcow2 -o cluster_size=16k -b "$2" -F qcow2 "$1"`, diskPath, middle)
			s.scribble(s.A, middle, "qcow2", "write -P 3 0 2M")
			s.scribble(s.A, diskPath, "qcow2", "write -P 4 1M 5k")
			s.start(s.A, bareSpec("g", lab.Disk{Path: iso, CDROM: true}, lab.Disk{CDROM: true}, lab.Disk{Path: diskPath, Format: "qcow2"}), name == "tunnelled")
			s.migrate(s.A, "g", flags...)
			s.arrivedThin(diskPath)
			s.sameContent(iso)
			if s.header(s.A) != s.header(s.B) {
				s.t.Errorf("it arrived as\n%s", s.header(s.B))
			}
			// QEMU itself must see what the files hold.
			s.readsInQEMU(s.B, "virtio-disk2", "read -P 3 0 1M")
			if bytes := s.migrate(s.B, "g", flags...); bytes > mib {
				s.t.Errorf("%d bytes, though both hosts now have the files", bytes)
			}
		})
	}

	test("targets made by hand", func(s *site) {
		s.systemImage(s.A, basePath)
		s.sh(s.A, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1"; cp "$2" "$1.2"`, diskPath, basePath)
		s.sh(s.B, `qemu-img create -q -f qcow2 -o preallocation=metadata "$1" 64M; fallocate -l 64M "$1.2"`, diskPath)
		s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"}, lab.Disk{Path: diskPath + ".2"}), false)
		s.migrate(s.A, "g", copyAll...)
		s.sameContent(diskPath)
		s.sameContent(diskPath + ".2")
	})

	test("qcow2's options", func(s *site) {
		const options = `qemu-img info -U "$1" | grep -E 'compat|compression|lazy|refcount bits|extended'`
		disks := map[string]string{diskPath: "compat=0.10", middle: "lazy_refcounts=on,extended_l2=on,compression_type=zstd,refcount_bits=64"}
		spec := bareSpec("g")
		for path, option := range disks {
			s.run(s.A, "qemu-img", "create", "-f", "qcow2", "-o", option, path, "8M")
			spec.Disks = append(spec.Disks, lab.Disk{Path: path, Format: "qcow2"})
		}
		s.start(s.A, spec, false)
		s.migrate(s.A, "g", copyAll...)
		for path := range disks {
			if want, got := s.sh(s.A, options, path), s.sh(s.B, options, path); got != want {
				s.t.Errorf("%s went from\n%s\nto\n%s", path, want, got)
			}
		}
	})

	test("shared storage beside a local disk", func(s *site) {
		const shared = lab.Shared + "/s.img"
		s.systemImage(s.A, diskPath)
		s.systemImage(s.A, shared)
		before := s.stat(s.A, shared)
		s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}, lab.Disk{Path: shared, Cache: "none"}), true)
		s.migrate(s.A, "g", append([]string{"--migrate-disks", "vda", "--unsafe"}, copyAll...)...)
		s.migrate(s.B, "g", tunnelled...)
		s.migrate(s.A, "g", copyAll...) // stock QEMU would copy it onto itself
		s.sameContent(diskPath)
		if after := s.stat(s.B, shared); after.Ino != before.Ino || after.Mtim != before.Mtim {
			s.t.Error("the shared disk was written or replaced")
		}
	})

	test("resized while tracked", func(s *site) {
		const second = lab.Images + "/second.qcow2"
		for _, h := range s.Hosts() {
			s.systemImage(h, basePath)
			s.run(h, "handoff", "base", "add", "base", "--disk", basePath)
			defer s.run(h, "handoff", "base", "remove", "base")
		}
		s.systemImage(s.A, diskPath)
		s.sh(s.A, `qemu-img create -q -f qcow2 "$1" 8M`, second)
		s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}, lab.Disk{Path: second, Format: "qcow2"}), true)
		s.awaitBase(s.A, "base")
		s.sh(s.A, `virsh blockresize g vda 3M; virsh blockresize g vda 1100M; virsh blockresize g vdb 2G`)
		s.readsInQEMU(s.A, "virtio-disk0", "write -P 9 1090M 4k")
		s.migrate(s.A, "g", tunnelled...)
		s.run(s.A, "sync")
		s.arrivedThin(diskPath)
		if got := s.virsh(s.B, "domblkinfo", "g", "vdb"); !strings.Contains(got, "2147483648") {
			s.t.Errorf("the second disk arrived as %s", got)
		}
	})

	test("a partition that is not aligned", func(s *site) {
		// The base has the files on a partition at sector 63, and the guest has them aligned.
		table := make([]byte, 512)
		copy(table[446:], "\x00\x00\x00\x00\x83\x00\x00\x00\x3f\x00\x00\x00\x00\x00\x02\x00")
		copy(table[510:], "\x55\xaa")
		const images = "/var/lib/nova/instances/_base"
		for _, h := range s.Hosts() {
			s.systemImage(h, diskPath)
			s.must(os.WriteFile(h.Path(basePath), table, 0o644))
			s.sh(h, `dd if="$1" of="$2" seek=63 conv=notrunc status=none; mkdir -p $3; qemu-img convert -c -O qcow2 "$2" $3/image; rm "$2"`, diskPath, basePath, images)
			defer s.run(h, "rm", "-r", images)
		}
		s.run(s.B, "rm", diskPath)
		s.configure("")
		for _, h := range s.Hosts() {
			s.eventually(func() error {
				_, err := h.Run("grep", "-rq", images, "/var/lib/handoff/images", "--include=*.json")
				return err
			})
		}
		s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), false)
		if bytes := s.migrate(s.A, "g", copyAll...); bytes > mib {
			s.t.Errorf("%d bytes: the image directory did not serve as a base", bytes)
		}
		s.sameContent(diskPath)
	})

	test("a volume of a pool", func(s *site) {
		for _, h := range s.Hosts() {
			s.virsh(h, "pool-create-as", "p", "dir", "--target", lab.Images)
			defer s.virsh(h, "pool-destroy", "p")
		}
		s.systemImage(s.A, diskPath)
		s.virsh(s.A, "pool-refresh", "p")
		g := s.newGuest(bareSpec("g", lab.Disk{Path: diskPath}))
		s.sh(s.A, `sed -i 's|disk type="file"|disk type="volume"|; s|source file="[^"]*"|source pool="p" volume="g.img"|' "$1"; virsh create "$1"`, g.XML)
		s.migrate(s.A, "g", copyAll...)
		s.sameContent(diskPath)
	})
}

// readsInQEMU runs a qemu-io command inside a running guest's QEMU.
func (s *site) readsInQEMU(h *lab.Host, device, command string) {
	s.t.Helper()
	s.virsh(h, "qemu-monitor-command", "--hmp", "g", fmt.Sprintf(`qemu-io -d /machine/peripheral/%s/virtio-backend "%s"`, device, command))
	// It reports to QEMU's own output.
	s.sh(h, `! grep -E 'verification failed|(read|write) failed' /var/log/libvirt/qemu/g.log`)
}

func TestDamagedBaseCostsOnlyBytes(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	for name, flags := range paths {
		for damage, script := range map[string]string{
			"changed":     `printf damage | dd of="$1" seek=4000 conv=notrunc status=none`,
			"gone":        `rm "$1"`,
			"index wrong": `printf damage | dd of=/var/lib/handoff/bases/base/disk.index seek=20 conv=notrunc status=none`,
		} {
			if !full && name == "tunnelled" && damage != "changed" {
				continue
			}
			test(name+"/"+damage, func(s *site) {
				for _, h := range s.Hosts() {
					s.systemImage(h, basePath)
					s.run(h, "handoff", "base", "add", "base", "--disk", basePath)
					defer s.run(h, "handoff", "base", "remove", "base")
				}
				s.sh(s.B, script, basePath)
				s.startOnSystemImage(true)
				s.awaitBase(s.A, "base")
				if bytes := s.migrate(s.A, "g", flags...); damage == "changed" && bytes > mib {
					s.t.Errorf("%d bytes to mend one block", bytes)
				}
				s.sameContent(diskPath)
			})
		}
	}
}

func TestBaseFromADomain(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startOnSystemImage(false)
	s.run(s.A, "handoff", "base", "add", "running", "--domain", "g")
	s.virsh(s.A, "managedsave", "g")
	s.run(s.A, "handoff", "base", "add", "saved", "--domain", "g")
	s.run(s.A, "handoff", "base", "add", "file", "--disk", diskPath)
	rows := strings.Split(s.run(s.A, "handoff", "base", "list"), "\n")[1:]
	for _, row := range rows {
		if cells := strings.Fields(row); len(rows) != 3 || cells[2] != strings.Fields(rows[0])[2] || (cells[3] == "-") != (cells[0] == "file") {
			t.Errorf("the bases are %q", rows)
		}
	}
	if left, _ := filepath.Glob(s.A.Path("/var/lib/libvirt/qemu/dump/*")); len(left) > 0 {
		t.Errorf("%s was left behind", left)
	}
}
