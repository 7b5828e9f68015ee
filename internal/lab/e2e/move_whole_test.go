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

const mappedImages = lab.Images + "/site"

func (s *site) moveWhole(from *lab.Host, flags ...string) {
	s.t.Helper()
	move := s.moveByCommand(from, append(flags, "g", s.Other(from).Name)...)["g"]
	if move.Outcome != control.Moved || strings.Contains(fmt.Sprint(move.Warnings), "records") {
		s.t.Fatalf("%+v", move)
	}
	s.settled()
}

// history is what libvirt knows of the guest's snapshots and checkpoints, and what is stashed.
func (s *site) history(h *lab.Host) string {
	s.t.Helper()
	return s.sh(h, `virsh snapshot-list g --parent; virsh snapshot-current --name g || true; virsh checkpoint-list g --parent
		ls /var/lib/handoff/snapshots 2>/dev/null || true`)
}

func (s *site) expectHistory(h *lab.Host, want string) {
	s.t.Helper()
	s.eventually(func() error {
		if got := s.history(h); got != want {
			return fmt.Errorf("%s has\n%s\nwant\n%s", h.Name, got, want)
		}
		return nil
	})
}

func TestMoveTakesSnapshotsAlong(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	start := func(s *site, track bool) {
		s.sh(s.A, `qemu-img create -q -f qcow2 "$1" 1G; handoff peer map b --path "$2=$3"`, diskPath, lab.Images, mappedImages)
		s.run(s.B, "mkdir", "-p", mappedImages)
		s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"}), track)
		s.readsInQEMU(s.A, "virtio-disk0", "write -P 1 0 1M")
		s.t.Cleanup(func() {
			for _, h := range s.Hosts() {
				s.sh(h, `virsh destroy g || true; virsh undefine --snapshots-metadata --checkpoints-metadata g || true; handoff untrack g || true`)
			}
		})
	}
	test("internal", func(s *site) {
		start(s, true)
		s.virsh(s.A, "snapshot-create-as", "g", "first")
		s.readsInQEMU(s.A, "virtio-disk0", "write -P 2 0 1M")
		s.virsh(s.A, "snapshot-create-as", "g", "second")
		history := s.history(s.A)
		s.moveWhole(s.A)
		s.expectHistory(s.B, history)
		s.virsh(s.B, "destroy", "g")
		s.moveWhole(s.B)
		s.expectHistory(s.A, history)
		s.virsh(s.A, "snapshot-revert", "g", "first")
		s.readsInQEMU(s.A, "virtio-disk0", "read -P 1 0 1M")
	})
	test("external, and a checkpoint", func(s *site) {
		start(s, false)
		s.sh(s.A, `virsh snapshot-create-as g first --disk-only; virsh checkpoint-create-as g since`)
		history := s.history(s.A)

		// The records come back after a refusal, and after a command that was killed.
		s.installScript(s.B, "/etc/handoff/events.d/veto", "exit 1")
		s.expectStayed(s.moveByCommand(s.A, "g", "b")["g"], "vetoed")
		s.expectHistory(s.A, history)
		s.installScript(s.A, "/etc/handoff/events.d/kill", `[ $2 != start ] || kill -9 "$(cat /run/move.lab-pid)"`)
		_, err := s.A.Run("sh", "-c", `echo $$ >/run/move.lab-pid; exec handoff move g b`)
		if err == nil {
			s.t.Fatal("the command lived")
		}
		s.settled()
		s.expectHistory(s.A, history)
		for _, h := range s.Hosts() {
			s.sh(h, `rm /etc/handoff/events.d/*`)
		}

		s.moveWhole(s.A)
		s.expectHistory(s.B, history)
		s.sh(s.B, `virsh snapshot-dumpxml g first | grep -o "file='[^']*" | cut -d"'" -f2 | xargs ls`)
		s.readsInQEMU(s.B, "virtio-disk0", "read -P 1 0 1M")
		s.sh(s.B, `virsh checkpoint-delete g since; virsh snapshot-create-as g whole --memspec "$1/memory"`, mappedImages)
		s.expectStayed(s.moveByCommand(s.B, "g", "a")["g"], "/memory, which is in none of the guest's disks")
	})
}

func TestMoveResumesASavedGuest(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.configure(`mode = "s2"`)
	s.systemImage(s.A, basePath)
	s.run(s.A, "handoff", "peer", "map", "b", "--path", lab.Images+"="+mappedImages)
	s.run(s.B, "mkdir", mappedImages)
	g := s.start(s.A, smallSpec("g", s.makeOverlay(s.A, diskPath)), false)
	s.sh(s.A, `virsh autostart g; virsh managedsave g`)
	s.moveWhole(s.A)
	s.expectDomains(s.B, "--autostart", "g")
	s.sh(s.A, `[ -z "$(virsh -q list --all; ls /var/lib/libvirt/qemu/save)" ]`)
	s.virsh(s.B, "start", "g")
	s.must(g.Verify(s.B))

	s.virsh(s.B, "managedsave", "g")
	s.moveWhole(s.B, "--keep-source")
	s.sh(s.B, `virsh domstate g; [ -z "$(ls /var/lib/libvirt/qemu/save)" ]`)
	s.virsh(s.A, "start", "g")
	s.must(g.Verify(s.A))
}

func TestMoveTakesFirmwareAndTPMState(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	spec := bareSpec("g")
	spec.Edit = merge(t, withFirmwareAndTPM)
	s.start(s.A, spec, false)
	s.virsh(s.A, "destroy", "g")
	const state = `cd /var/lib/libvirt; cksum qemu/nvram/g_VARS.fd swtpm/*/tpm2/tpm2-00.permall`
	for _, from := range s.Hosts() {
		s.sh(from, `printf "$(hostname)" | dd of=/var/lib/libvirt/qemu/nvram/g_VARS.fd bs=1 seek=500000 conv=notrunc`)
		before := s.sh(from, state)
		s.moveWhole(from)
		to := s.Other(from)
		if after := s.sh(to, state); after != before {
			t.Errorf("the state went from\n%s\nto\n%s", before, after)
		}
		s.sh(to, `virsh start --paused g; virsh destroy g`)
	}
}

func TestShutOffGuestHasOneCopyUnderFire(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.writeNoise(s.A, diskPath, 1)
	s.virsh(s.A, "define", s.newGuest(bareSpec("g", lab.Disk{Path: diskPath})).XML)
	want := s.flatDigest(s.A, diskPath)
	at := s.A
	shoot := func(point fault.Point, strike func() error, mend func() error, moves bool) {
		t.Helper()
		disarm := s.trap(point, strike)
		_, _ = at.Run("handoff", "move", "g", s.Other(at).Name) // It may not learn how things end.
		disarm()
		s.must(mend())
		s.settled()
		if moves {
			at = s.Other(at)
		}
		if here, there := s.state(at, "g"), s.state(s.Other(at), "g"); here != "shut off" || there != "absent" || s.flatDigest(at, diskPath) != want {
			t.Fatalf("after a blow at %s, the guest is %s on %s and %s on the other, or its disk has changed", point, here, at.Name, there)
		}
		s.sh(at, `[ -s /var/lib/libvirt/qemu/save/g.save ]`)
		s.sh(s.Other(at), `[ ! -e /var/lib/libvirt/qemu/save/g.save ]`)
	}
	killSource := func() error { return at.Stop("handoff", syscall.SIGKILL) }
	startSource := func() error { return at.StartDaemon() }
	nothing := func() error { return nil }
	startsNowhere := func() error {
		for _, h := range s.Hosts() {
			if _, err := h.Virsh("start", "g"); err == nil || !strings.Contains(err.Error(), "not settled") {
				return fmt.Errorf("starting it on %s gave %w", h.Name, err)
			}
		}
		return nil
	}
	shoot(fault.Prepared, func() error {
		_, err := at.Run("sh", "-ec", "virsh start g; virsh managedsave g")
		return err
	}, nothing, false)
	shoot(fault.Offered, killSource, startSource, false)
	shoot(fault.Offered, startsNowhere, nothing, true)
	shoot(fault.Taken, killSource, startSource, true)
	there := s.Other(at)
	result := make(chan error, 1)
	shoot(fault.CommitSent, func() error {
		defer func() { go func() { result <- there.StartDaemon() }() }()
		return there.Stop("handoff", syscall.SIGKILL)
	}, func() error { return <-result }, true)
}
