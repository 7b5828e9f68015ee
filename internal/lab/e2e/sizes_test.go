package e2e

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/fault"
	"handoff/internal/lab"
	"handoff/storage"
)

func TestSeedSharesItsBasesBlocks(t *testing.T) {
	s := newSite(t, lab.Options{})
	volume, err := s.NewVolume(512 * mib)
	s.must(err)
	s.must(exec.Command("mkfs.xfs", "-q", "-m", "reflink=1", string(volume)).Run())
	s.must(s.Attach(s.B, "/dev/vg0/images", volume))
	s.sh(s.B, `mount /dev/vg0/images "$1"`, lab.Images)
	for _, h := range s.Hosts() {
		s.systemImage(h, basePath)
		s.run(h, "handoff", "base", "add", "base", "--disk", basePath)
	}
	s.startOnSystemImage(true)
	s.awaitBase(s.A, "base")
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 7 1M 4k")
	free := func() int64 {
		var stat syscall.Statfs_t
		s.run(s.B, "sync")
		s.must(syscall.Statfs(s.B.Path(lab.Images), &stat))
		return int64(stat.Bfree) * stat.Bsize
	}
	before := free()
	s.migrate(s.A, "g", tunnelled...)
	s.sameContent(diskPath)
	if taken := before - free(); taken > 2*mib {
		t.Errorf("a disk that is nearly its base took %d bytes", taken)
	}
	s.readsInQEMU(s.B, "virtio-disk0", "write -P 8 2M 4k")
	s.sameContent(basePath)
}

func TestTrackedReadsAreCachedUntilToldOtherwise(t *testing.T) {
	s := newSite(t, lab.Options{})
	const beneath = lab.Images + "/beneath.img"
	s.sh(s.A, `yes old | head -c 1M >"$1"; ln "$1" "$2"`, diskPath, beneath)
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), true)
	file, err := os.Open(s.A.Path(diskPath))
	s.must(err)
	defer file.Close()
	expect := func(when, want string) {
		t.Helper()
		got := make([]byte, len(want))
		if _, err := file.ReadAt(got, 8192); err != nil || !bytes.Equal(got, []byte(want)) {
			t.Errorf("%s it reads %q: %v", when, got, err)
		}
	}
	expect("at first", "old")
	s.sh(s.A, `yes new | head -c 1M | dd of="$1" conv=notrunc status=none`, beneath)
	expect("from the cache", "old")
	s.must(storage.ForgetCached(s.A.Path(diskPath)))
	expect("once that is dropped", "new")
	s.readsInQEMU(s.A, "virtio-disk0", fmt.Sprintf("write -P %d 8k 4k", 'x'))
	expect("after the guest's write", "xxx")
}

// The commit comes while the kernel is still freeing the source's memory.
func TestFaultsWhileTheSourcesQEMUExits(t *testing.T) {
	s := newSite(t, lab.Options{})
	spec := smallSpec("g")
	spec.MemoryMiB = 1024
	spec.Edit = func(d *libvirtxml.Domain) {
		d.MemoryBacking = &libvirtxml.DomainMemoryBacking{
			MemorySource: &libvirtxml.DomainMemorySource{Type: "memfd"}, MemoryAllocation: &libvirtxml.DomainMemoryAllocation{Mode: "immediate"},
		}
	}
	r := &firingRange{s, s.start(s.A, spec, false), s.A}
	for _, b := range blows {
		if b.name != "source-handoff" && (!full || b.name == "full") {
			continue
		}
		t.Run(b.name, func(t *testing.T) {
			r.site = r.in(t)
			from := r.source()
			r.shoot("tunnelled", fault.Taken, b)
			if r.at == from {
				t.Error("the guest stayed, though its QEMU had begun to exit")
			}
		})
	}
}
