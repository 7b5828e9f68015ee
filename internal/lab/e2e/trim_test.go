package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

const (
	deletedNoise = 12 * mib
	freedNoise   = 32 * mib
	// The guest has less than its maximum, and its operator polls its balloon. A trim must leave both so.
	trimmable = `<currentMemory unit='MiB'>368</currentMemory><devices>
		<memballoon model='virtio'><stats period='30'/></memballoon>
		<channel type='unix'><target type='virtio' name='org.qemu.guest_agent.0'/></channel></devices>`
	balloonAsDefined = "376832 376832 30"
)

// startAged starts a guest that has deleted noise from its disk, and freed other noise in its memory.
func (s *site) startAged() agentGuest {
	s.t.Helper()
	s.must(lab.Copy(lab.Cache("agent.img"), s.A.Path(diskPath)))
	spec := lab.Spec{Name: "g", MemoryMiB: 384, Disks: []lab.Disk{{Path: diskPath, Unmap: true}}}
	spec.Workload = &lab.Workload{MemoryMiB: 4, HotKiB: 64, MemoryRate: 20, Debian: true}
	spec.Edit = merge(s.t, trimmable)
	g := agentGuest{s, s.start(s.A, spec, false)}
	g.inGuest(`qemu-ga -d -p /dev/vport*p1 -t /run -f /run/agent.pid`)
	g.inGuest(fmt.Sprintf(`head -c %d /dev/urandom >/deleted`, deletedNoise))
	g.inGuest(fmt.Sprintf(`head -c %d /dev/urandom >/run/freed`, freedNoise))
	g.inGuest(`head -c 1M /dev/urandom >/kept; cksum /kept >/run/sum; sync; : >/deleted; : >/run/freed; sync`)
	s.eventually(func() error { return g.is("thawed") })
	return g
}

// balloon returns the guest's memory as QEMU and as libvirt have it, and the period of its statistics.
func (s *site) balloon(h *lab.Host) string {
	s.t.Helper()
	return s.sh(h, `echo $(virsh dommemstat g | sed -n 's/^actual //p'
		virsh dumpxml g | sed -n "s/.*>\(.*\)<.currentMemory>/\1/p; s/.*<stats period='\(.*\)'.*/\1/p")`)
}

func (g agentGuest) expectWhole(h *lab.Host) {
	g.t.Helper()
	if got := g.balloon(h); got != balloonAsDefined {
		g.t.Errorf("on %s the balloon has %q, want %q", h.Name, got, balloonAsDefined)
	}
	if xml := g.sh(h, `virsh dumpxml g`); strings.Contains(xml, "handoff:trim") {
		g.t.Errorf("on %s the trim's note is left in %s", h.Name, xml)
	}
	g.must(g.guest.Verify(h))
	_, err := g.guest.Ask(h, `sh echo 3 >/proc/sys/vm/drop_caches; read sum </run/sum; [ "$(cksum /kept)" = "$sum" ]`)
	g.must(err)
}

func (g agentGuest) awaitMemoryBack(h *lab.Host) {
	g.t.Helper()
	g.eventually(func() error {
		_, err := h.Run("sh", "-c", `! grep -s '"inflated"' /var/lib/handoff/guests/*.json`)
		return err
	})
	g.expectWhole(h)
}

// moveWhileInflated runs a script on A in the middle of a trim.
func (g agentGuest) moveWhileInflated(script string) control.Move {
	g.t.Helper()
	disarm := g.trap(fault.Inflated, func() error {
		_, err := g.A.Run("sh", "-ec", script)
		return err
	})
	defer disarm()
	return g.moveByCommand(g.A, "--trim", "g", "b")["g"]
}

// moveAged returns the bytes on the link.
func (g agentGuest) moveAged(flags ...string) int64 {
	g.t.Helper()
	var move control.Move
	bytes := g.counting(func() { move = g.moveByCommand(g.A, append(flags, "g", "b")...)["g"] })
	if move.Outcome != control.Moved || strings.Contains(fmt.Sprint(move.Warnings), "trim") {
		g.t.Fatalf("%+v", move)
	}
	g.t.Logf("%s: %.1f MB in %.1f s", flags, float64(bytes)/1e6, move.Seconds)
	g.expectWhole(g.B)
	g.settled()
	return bytes
}

func TestTrim(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.configure(`mode = "zstd-1"`)
	test := s.unsettlingCases()
	test("a guest that cannot be trimmed moves, with the ways out", func(s *site) {
		s.startOnSystemImage(false)
		said := s.sh(s.A, `handoff move g b --trim --json`)
		for _, wayOut := range []string{"discard='unmap'", "install qemu-guest-agent", "memballoon model='virtio'"} {
			if !strings.Contains(said, wayOut) {
				s.t.Errorf("%q is not in %s", wayOut, said)
			}
		}
		s.expectDomains(s.B, "--state-running", "g")
	})
	test("fewer bytes, also to 0.2.0", func(s *site) {
		inFullSuiteOnly(s.t)
		plain := s.startAged().moveAged()
		s.remove("g")
		s.run(s.B, "handoff", "cache", "drop", "--all")
		released, err := build020()
		s.must(err)
		s.must(s.B.Stop("handoff", syscall.SIGTERM))
		s.install(s.B, released)
		defer s.restartDaemon(s.B, func() {})
		if trimmed := s.startAged().moveAged("--trim"); plain-trimmed < (deletedNoise+freedNoise)*9/10 {
			s.t.Errorf("it took %d bytes, and %d without a trim", trimmed, plain)
		}
	})
	test("the memory comes back", func(s *site) {
		inFullSuiteOnly(s.t)
		g := s.startAged()
		before := s.stat(s.A, diskPath).Blocks
		s.run(s.A, "handoff", "move", "g", "b", "--trim", "--dry-run")
		if s.stat(s.A, diskPath).Blocks < before {
			s.t.Error("a dry run has trimmed the disk")
		}

		s.t.Log("The move is aborted.")
		const abort = `handoff status | grep -q trimming; handoff abort g >/dev/null 2>&1 & sleep 1`
		s.expectStayed(g.moveWhileInflated(abort), "abort")
		g.awaitMemoryBack(s.A)

		s.t.Log("The daemon is killed.")
		disarm := s.trap(fault.Inflated, s.killer(s.A, "handoff"))
		if move := s.moveByCommand(s.A, "--trim", "g", "b")["g"]; !strings.Contains(fmt.Sprint(move.Warnings), "lack memory") {
			s.t.Errorf("%+v", move)
		}
		disarm()
		if s.balloon(s.A) == balloonAsDefined {
			s.t.Fatal("the balloon is not inflated")
		}
		s.must(s.A.StartDaemon())
		g.awaitMemoryBack(s.A)

		s.t.Log("The move fails after the trim.")
		disarm = s.trap(fault.Prepared, func() error {
			_, err := s.B.Virsh("destroy", "g")
			return err
		})
		s.expectStayed(s.moveByCommand(s.A, "--trim", "g", "b")["g"], "")
		disarm()
		g.expectWhole(s.A)
		s.settled()
	})
	test("the memory follows a guest that others take", func(s *site) {
		inFullSuiteOnly(s.t)
		g := s.startAged()
		s.t.Log("It is saved to a file.")
		g.moveWhileInflated(`virsh save g /run/g.save`)
		s.sh(s.A, `virsh restore /run/g.save; rm /run/g.save`)
		g.awaitMemoryBack(s.A)

		s.t.Log("It is paused, and may not leave by Handoff.")
		s.expectStayed(g.moveWhileInflated(`virsh suspend g`), "resume it")
		checked := s.sh(s.A, `! handoff check g b`)
		for _, said := range []string{checked, fmt.Sprint(s.tryMigrate(s.A, "g", copyAll...))} {
			if !strings.Contains(said, "a trim has yet to give") {
				s.t.Fatalf("it says %q", said)
			}
		}
		s.virsh(s.A, "resume", "g")
		g.awaitMemoryBack(s.A)

		s.t.Log("Stock libvirt migrates it.")
		s.sh(s.B, `truncate -s "$2" "$1"`, diskPath, fmt.Sprint(s.stat(s.A, diskPath).Size))
		move := g.moveWhileInflated(fmt.Sprintf(`virsh migrate --live --copy-storage-all --migrateuri tcp://%s g %s`,
			s.B.Address, s.B.StockURI()))
		if !strings.Contains(fmt.Sprint(move.Warnings), "376832KiB --live") {
			s.t.Errorf("%+v", move)
		}
		g.awaitMemoryBack(s.B)
	})
	s.replicaCases()("a replica's first copy, and a move by it", func(s *site) {
		inFullSuiteOnly(s.t)
		g := s.startAged()
		s.addReplica("--trim")
		if bytes := s.status(s.A).Jobs[0].SentBytes; bytes == 0 || bytes > deletedNoise {
			s.t.Errorf("the first copy took %d bytes", bytes)
		}
		g.inGuest(`head -c 4M /dev/urandom >/deleted; sync; : >/deleted; sync`)
		before := s.stat(s.A, diskPath).Blocks
		s.replica(s.A, "sync", "g")
		if s.stat(s.A, diskPath).Blocks < before {
			s.t.Error("a later round has trimmed the disk")
		}
		g.moveAged("--trim")
	})
}
