package e2e

import (
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"handoff/internal/lab"
)

func (s *site) addDiskBase() {
	s.t.Helper()
	for _, h := range s.Hosts() {
		s.systemImage(h, basePath)
		s.run(h, "handoff", "base", "add", "base", "--disk", basePath)
	}
}

func (s *site) diskServerPID(h *lab.Host) string {
	s.t.Helper()
	return s.sh(h, `grep -ho '"pid": [0-9]*' /run/handoff/disks/*/server.json | cut -c8-`)
}

func (s *site) killDiskServer(h *lab.Host) {
	s.t.Helper()
	s.must(h.Kill(s.diskServerPID(h), syscall.SIGKILL))
}

func TestGuestOutlivesItsDaemons(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.configure(`mode = "s2"`)
	s.addDiskBase()
	s.systemImage(s.A, diskPath)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: diskPath, Cache: "none"}), true)
	s.awaitBase(s.A, "base")

	s.must(s.A.Stop("handoff", syscall.SIGKILL))
	s.must(s.A.Stop("libvirtd", syscall.SIGTERM))
	s.must(g.Verify(s.A))
	s.sh(s.A, `cp "$1" "$1.new"; mv "$1.new" "$1"`, s.Dir+"/bin/handoff") // an upgrade
	s.must(s.A.StartLibvirt())
	s.must(s.A.StartDaemon())
	s.move(g, s.A, tunnelled...)
}

func TestDirtyMapIsNeverTrustedBlindly(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.addDiskBase()
	test := s.cases()
	cached := func(s *site) bool { return s.sh(s.A, `find /var/lib/handoff -path '*/dirty/*'`) != "" }
	for name, whileStopped := range map[string]func(*site){
		"a clean stop": func(s *site) {
			s.virsh(s.A, "destroy", "g")
			if !cached(s) {
				s.t.Error("the map was not kept")
			}
		},
		"a change that keeps the file's time": func(s *site) {
			s.virsh(s.A, "destroy", "g")
			s.sh(s.A, `touch -r "$1" /run/then; printf x | dd of="$1" seek=999 conv=notrunc status=none; fallocate -p -o 4M -l 1M "$1"; touch -r /run/then "$1"`, diskPath)
		},
		"the death of the server": func(s *site) {
			s.killDiskServer(s.A)
			if problem := s.status(s.A).Disks[0].Problem; !strings.Contains(problem, "shut down and started again") {
				s.t.Errorf("status says %q", problem)
			}
			s.mustFail(s.tryMigrate(s.A, "g", tunnelled...), "FUSE server has died")
			s.virsh(s.A, "destroy", "g")
			if cached(s) {
				s.t.Error("the map was kept")
			}
		},
		"a life without the daemon": func(s *site) {
			s.must(s.A.Stop("handoff", syscall.SIGTERM))
			s.sh(s.A, `virsh destroy g; ! grep fuse.handoff /proc/mounts; virsh start g`)
			s.readsInQEMU(s.A, "virtio-disk0", "write -P 8 2M 4k")
			s.must(s.A.StartDaemon())
			s.refused(tunnelled, "would be left behind")
			s.virsh(s.A, "destroy", "g")
		},
	} {
		test(name, func(s *site) {
			s.systemImage(s.A, basePath)
			s.systemImage(s.B, basePath)
			s.startOnSystemImage(true)
			s.awaitBase(s.A, "base")
			s.readsInQEMU(s.A, "virtio-disk0", "write -P 7 1M 4k")
			whileStopped(s)
			s.virsh(s.A, "start", "g")
			s.awaitBase(s.A, "base")
			if bytes := s.migrate(s.A, "g", tunnelled...); bytes > mib {
				s.t.Errorf("%d bytes, for a disk that is nearly its base", bytes)
			}
			s.sameContent(diskPath)
			s.readsInQEMU(s.B, "virtio-disk0", "read -P 7 1M 4k")
		})
	}
}

func TestMountThatQEMUCannotSeeIsNotTrusted(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.must(s.A.Stop("handoff", syscall.SIGTERM))
	s.must(s.A.Spawn("handoff", "unshare", "--mount", "--propagation", "slave", "handoff", "daemon"))
	s.eventually(func() error {
		_, err := s.A.Run("handoff", "status")
		return err
	})
	s.startOnSystemImage(true)
	if len(s.status(s.A).Disks) != 1 {
		t.Fatal("the disk has no server")
	}
	s.refused(tunnelled, "would be left behind")
}

// The same commands must have the same effects and answers on both files.
func TestTrackedFileBehavesAsAPlainOne(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startOnSystemImage(true)
	s.systemImage(s.A, basePath)
	const script = `
		io() { mode=$1; shift; qemu-io --image-opts "driver=file,locking=off,discard=unmap,filename=$file" -t $mode "$@" | grep -v ops/sec; }
		file=$1
		io none -c 'write -P 1 20M 2M' -c 'write -P 2 4097 300' -c flush -c 'read -P 1 20M 2M'
		io writeback -c 'discard 1M 2M' -c 'write -z -u 21M 64k' -c 'write -f -P 3 30M 4k' -c 'truncate 70M' -c flush
		dd if="$file" of=/dev/null iflag=direct bs=100 count=1 2>&1 | grep -c 'Invalid argument' || true
		qemu-img map -U -f raw --output=json "$file"
		chmod 604 "$file"; stat -c '%s %a' "$file"; cksum <"$file"`
	s.run(s.A, "sync")
	if tracked, plain := s.sh(s.A, script, diskPath), s.sh(s.A, script, basePath); tracked != plain || strings.Contains(plain, "failed") {
		t.Errorf("tracked:\n%s\nplain:\n%s", tracked, plain)
	}
	if kind := s.run(s.A, "stat", "-f", "-c", "%T", diskPath); !strings.HasPrefix(kind, "fuse") {
		t.Errorf("the disk is on %s", kind)
	}
	s.sh(s.A, `handoff untrack g; virsh destroy g; virsh start g; ! grep fuse.handoff /proc/mounts`)
}

func TestTrackedImageKeepsItsLocksAndACL(t *testing.T) {
	s := newSite(t, lab.Options{})
	const link = lab.Images + "/link.img"
	s.systemImage(s.A, diskPath)
	s.sh(s.A, `chmod 600 "$1"; ln "$1" "$2"`, diskPath, link)
	// Beside its owner, user 1 may read it. These are the attribute's version and five entries.
	const none = "\xff\xff\xff\xff"
	const acl = "\x02\x00\x00\x00" + "\x01\x00\x06\x00" + none + "\x02\x00\x04\x00\x01\x00\x00\x00" +
		"\x04\x00\x00\x00" + none + "\x10\x00\x04\x00" + none + "\x20\x00\x00\x00" + none
	s.must(syscall.Setxattr(s.A.Path(diskPath), "system.posix_acl_access", []byte(acl), 0))
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), true)
	for _, path := range []string{diskPath, link} {
		_, err := s.A.Run("qemu-io", "-f", "raw", "-c", "flush", path)
		s.mustFail(err, `"write" lock`)
	}
	s.reopenWithLock(s.A.Path(diskPath))
	s.sh(s.A, `grep -q fuse.handoff /proc/mounts; setpriv --reuid=1 --regid=1 --clear-groups head -c 1 "$1"`, diskPath)
	s.virsh(s.A, "destroy", "g")
	s.run(s.A, "qemu-io", "-f", "raw", "-c", "flush", link)
}

// reopenWithLock does as QEMU does at the end of a mirror, where it crashes if its old lock lingers.
func (s *site) reopenWithLock(path string) {
	s.t.Helper()
	for i := range sizeFor(2000, 20000) {
		fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		s.must(err)
		lock := unix.Flock_t{Type: unix.F_WRLCK, Start: 1000, Len: 1}
		s.must(unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock))
		if lock.Type != unix.F_UNLCK {
			s.t.Fatalf("lock %d outlived its descriptor", i)
		}
		lock.Type = unix.F_RDLCK
		s.must(unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &lock))
		s.must(unix.Close(fd))
	}
}
