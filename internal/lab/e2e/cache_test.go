package e2e

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
	"handoff/storage"
)

func (s *site) caches(h *lab.Host) (entries []storage.CacheEntry) {
	s.t.Helper()
	s.must(json.Unmarshal([]byte(s.run(h, "handoff", "cache", "list", "--json")), &entries))
	return entries
}

// calmSpec has a modest hot set.
func calmSpec() lab.Spec {
	spec := smallSpec("g", lab.Disk{Path: diskPath})
	spec.Workload.HotKiB, spec.Workload.MemoryRate, spec.Workload.DiskRate = 128, 100, 5
	return spec
}

func TestHandoffsPreparedInAdvance(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.configure(`mode = "zstd-1"`)
	s.systemImage(s.A, diskPath)
	g := s.start(s.A, calmSpec(), true)

	var estimate control.Estimate
	s.must(json.Unmarshal([]byte(s.run(s.A, "handoff", "estimate", "g", "b", "--json")), &estimate))
	cold := s.counting(func() { s.run(s.A, "handoff", "warm", "g", "b") })
	if estimate.Bytes < cold/2 || estimate.Bytes > 2*cold || estimate.Seconds <= estimate.DowntimeSeconds {
		t.Errorf("%d bytes were sent, after an estimate of %+v", cold, estimate)
	}
	cheap := func(what string, bytes int64) {
		t.Helper()
		t.Logf("%s: %d bytes, and %d cold", what, bytes, cold)
		if bytes > cold/5 {
			t.Errorf("%s took %d bytes, and %d cold", what, bytes, cold)
		}
	}
	cheap("a refresh", s.counting(func() { s.run(s.A, "handoff", "warm", "g", "b") }))
	if kept := s.caches(s.B); len(kept) != 1 || kept[0].Name != "g" || s.state(s.B, "g") != "absent" {
		t.Fatalf("the peer has %+v", kept)
	}

	s.must(s.A.Spawn("warm", "handoff", "warm", "g", "b", "--every", "1s"))
	s.run(s.A, "handoff", "cache", "keep-memory", "g")
	s.eventually(func() error {
		_, err := s.A.Run("sh", "-c", `test "$(grep -c 'is warm on b' /var/log/warm.log)" -ge 2`)
		return err
	})
	cheap("the handoff", s.move(g, s.A, tunnelled...))
	s.eventually(func() error {
		_, err := s.A.Run("grep", "no longer runs here", "/var/log/warm.log")
		return err
	})
	if kept := s.caches(s.B); len(kept) != 0 {
		t.Errorf("the guest's own host has %+v", kept)
	}
	cheap("the way back", s.move(g, s.B, copyAll...))

	// The choice followed the guest, so b has its memory too. Damage costs only bytes.
	s.sh(s.B, `dd if=/dev/urandom of="$(echo /var/lib/handoff/cache/*/blocks)" bs=4k seek=100 count=300 conv=notrunc status=none`)
	s.run(s.A, "handoff", "cache", "keep-memory", "g", "--off")
	s.move(g, s.A, copyAll...)
	if s.record(s.A).Bytes.Repaired == 0 {
		t.Error("nothing was repaired")
	}
	if kept := s.caches(s.A); len(kept) != 1 || kept[0].Bytes > mib || len(kept[0].Disks) != 1 {
		t.Errorf("with memory not kept, the source has %+v", kept)
	}
	s.run(s.A, "handoff", "cache", "drop", "g")
	s.stat(s.A, diskPath)
	if len(s.caches(s.A)) != 0 {
		t.Error("the cache was not dropped")
	}
}

func TestWhatIsAtThePeerIsNotSentAgain(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.configure(`mode = "zstd-1"`)
	test := s.cases()
	for name, flags := range paths {
		test("a retry, and the way back/"+name, func(s *site) {
			s.startOnSystemImage(name == "tunnelled")
			disarm := s.trap(fault.FinishSent, func() error {
				_, err := s.B.Virsh("destroy", "g")
				return err
			})
			first := s.counting(func() { s.mustFail(s.tryMigrate(s.A, "g", flags...)) })
			disarm()
			if retry, back := s.migrate(s.A, "g", flags...), s.migrate(s.B, "g", flags...); retry > first/5 || back > first/3 {
				s.t.Errorf("%d bytes at first, %d for the retry and %d for the way back", first, retry, back)
			}
			s.sameContent(diskPath)
		})
	}
	test("warm, with files that need no sending, and then with no room", func(s *site) {
		const shared = lab.Shared + "/s.img"
		s.must(s.A.WriteSystemImage(shared, 64*mib, 16*mib))
		for _, h := range s.Hosts() {
			s.systemImage(h, basePath)
		}
		s.sh(s.A, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1"`, diskPath, basePath)
		s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"}, lab.Disk{Path: shared}), false)
		s.configure(`cache_quota = "0"`)
		if bytes := s.counting(func() { s.sh(s.A, `handoff warm g b 2>&1 | grep cache_quota`) }); bytes > 100_000 {
			s.t.Errorf("%d bytes", bytes)
		}
	})
}

func TestBasePushAndOverlay(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.configure(`mode = "zstd-1"`)
	s.systemImage(s.A, basePath)
	s.systemImage(s.A, diskPath)
	g := s.start(s.A, calmSpec(), false)
	dump, save, overlay := filepath.Join(s.Dir, "dump"), lab.Images+"/g.save", filepath.Join(s.Dir, "g.overlay")
	s.sh(s.A, `virsh dump g "$1"; handoff base add system --disk "$2" --memory "$1"`, dump, basePath)
	_, err := s.A.Run("handoff", "overlay", "create", "--base", "system", "--disk", diskPath, "-o", overlay)
	s.mustFail(err, "is in use")
	s.sh(s.A, `virsh save g "$1"; handoff overlay create --base system --disk "$2" --memory "$1" -o "$3"; handoff overlay info "$3" | grep system`, save, diskPath, overlay)
	apply := []string{"overlay", "apply", overlay, "--disk", diskPath, "--memory", save}
	_, err = s.B.Run("handoff", apply...)
	s.mustFail(err, `needs the disk of base "system"`)

	// The first push is cut off once the disk is there.
	s.must(s.A.Spawn("push", "handoff", "base", "push", "system", "b", "--bandwidth", "20 Mbit/s"))
	s.eventually(func() error {
		_, err := s.B.Run("sh", "-c", `test -s /var/lib/handoff/bases/.push-*/memory.pages`)
		return err
	})
	s.must(s.A.Stop("push", syscall.SIGKILL))
	s.run(s.A, "mv", basePath, basePath+".real")
	s.run(s.A, "truncate", "-s", "64M", basePath) // were the disk sent again, it would be wrong
	s.run(s.A, "handoff", "base", "push", "system", "b")
	if again := s.run(s.A, "handoff", "base", "push", "system", "b"); !strings.Contains(again, "sent 0 B") {
		t.Errorf("a third push says %q", again)
	}

	s.run(s.B, "handoff", apply...)
	const digests = `cksum "$1" "$2"`
	if a, b := s.sh(s.A, digests, diskPath, save), s.sh(s.B, digests, diskPath, save); a != b || s.stat(s.B, diskPath).Blocks > 2*s.stat(s.A, diskPath).Blocks {
		t.Errorf("the files went from\n%s\nto\n%s", a, b)
	}
	s.virsh(s.B, "restore", save)
	s.must(g.Verify(s.B))
}
