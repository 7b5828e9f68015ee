package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

// lose ends a host's daemon and its copy of g. Its libvirtd stays, so that the test can look at it.
func (s *site) lose(h *lab.Host) {
	s.t.Helper()
	s.must(h.Stop("handoff", syscall.SIGKILL))
	s.virsh(h, "destroy", "g")
}

// kept returns what a host keeps from before a promotion: its old copies, or its replicas.
func (s *site) kept(h *lab.Host, isOldCopy bool) []control.Replica {
	s.t.Helper()
	return slices.DeleteFunc(s.status(h).Replicas, func(r control.Replica) bool {
		return r.State != control.ReplicaKept || r.IsOldCopy != isOldCopy
	})
}

// expectKept checks the newest point of the one thing of its kind that a host keeps.
func (s *site) expectKept(h *lab.Host, isOldCopy bool, want map[string]string) control.Replica {
	s.t.Helper()
	kept := s.kept(h, isOldCopy)
	if len(kept) != 1 {
		s.t.Fatalf("%s keeps %+v", h.Name, kept)
	}
	got := map[string]string{}
	newest := kept[0].Points[len(kept[0].Points)-1]
	for target, path := range newest.Disks {
		got[target] = s.flatDigest(h, path)
	}
	s.expectDisks("what "+h.Name+" keeps", got, want)
	if newest.IsSuspect {
		s.t.Errorf("%s suspects what it keeps: %s", h.Name, kept[0].Problem)
	}
	return kept[0]
}

func (s *site) discardKept() {
	s.t.Helper()
	for _, h := range s.Hosts() {
		for _, r := range slices.Concat(s.kept(h, true), s.kept(h, false)) {
			s.replica(h, "discard", r.ID)
		}
	}
}

func (s *site) awaitRound(h *lab.Host) {
	s.t.Helper()
	s.eventually(func() error {
		_, err := h.Run("handoff", "replica", "sync", "g")
		return err
	})
}

func (s *site) awaitOutput(h *lab.Host, script, want string) {
	s.t.Helper()
	s.eventually(func() error {
		if got, _ := h.Run("sh", "-c", script+" 2>&1"); !strings.Contains(got, want) {
			return fmt.Errorf("on %s, %s says %q, want %q", h.Name, script, got, want)
		}
		return nil
	})
}

func (s *site) noteEvents() {
	s.t.Helper()
	for _, h := range s.Hosts() {
		s.sh(h, `rm -f /run/events`)
		s.installScript(h, "/etc/handoff/events.d/note", `echo "$*" >>/run/events`)
	}
}

func (s *site) awaitEvent(h *lab.Host, line string) {
	s.t.Helper()
	s.awaitOutput(h, "cat /run/events", line)
}

// promotionCases leaves both daemons running, and nothing kept.
func (s *site) promotionCases() func(name string, run func(s *site)) {
	test := s.replicaCases()
	return func(name string, run func(s *site)) {
		test(name, func(s *site) {
			defer func() {
				s.Link.SetDown(false)
				for _, h := range s.Hosts() {
					if _, err := h.Run("handoff", "status"); err != nil {
						s.must(h.StartDaemon())
					}
					s.sh(h, `handoff replica remove g || true; virsh -q destroy g || true; virsh -q managedsave-remove g || true`)
				}
				s.eventually(s.hasNoOverlays)
				s.discardKept()
			}()
			run(s)
		})
	}
}

func (s *site) hasNoOverlays() error {
	for _, h := range s.Hosts() {
		if left := s.sh(h, `find "$1" -name '*.handoff-overlay' -o -name 'promoted-*'`, lab.Images); left != "" {
			return fmt.Errorf("%s still has %s", h.Name, left)
		}
	}
	return nil
}

func TestAGuestIsPromotedAndComesHome(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.noteEvents()
	s.startWithTwoDisks(false)
	s.virsh(s.A, "autostart", "g")
	s.addReplica("--keep", "3")
	s.writeInGuest(0, "write -P 1 1M 64k")
	s.replica(s.A, "sync", "g")
	atPoint := s.disksNow()
	s.replicaFails(s.B, "a answers", "promote", "g", "--yes")
	s.writeInGuest(1, "write -P 2 2M 64k")
	atLoss := s.disksNow()
	s.lose(s.A)

	s.replicaFails(s.B, "nothing is promoted", "promote", "g")
	s.expectStates("shut off", "absent")
	if said := s.sh(s.B, `echo y | handoff replica promote g`); !strings.Contains(said, " old: it lacks") {
		t.Errorf("the command says:\n%s", said)
	}
	s.expectStates("shut off", "running")
	s.expectDomains(s.B, "--autostart", "g")
	s.awaitEvent(s.B, "g promote destination a")
	s.awaitOwnImages(s.B)
	s.expectDisks("the promoted guest", s.disksOn(s.B), atPoint)
	s.sh(s.B, `virsh domblklist g | grep -F "$1"; qemu-img info -U "$1" | grep 'format: raw'`, replicatedRaw)
	s.writeOn(s.B, 0, "write -P 3 3M 64k")
	s.writeOn(s.B, 1, "write -P 3 3M 64k")
	points := s.expectKept(s.B, false, atPoint)

	sent := s.counting(func() {
		s.must(s.A.StartDaemon())
		s.awaitRound(s.B)
	})
	if sent > 4*quietRound {
		t.Errorf("the replica has turned round for %d bytes", sent)
	}
	s.awaitEvent(s.A, "g fenced source b")
	s.expectDomains(s.A, "--autostart", "")
	s.restartDaemon(s.A, func() { s.expectNoStart(s.A, "fenced", "was promoted", "is on b") })
	s.expectDisks("the new replica", s.newestPointOn(s.A), s.disksOn(s.B))
	oldCopy := s.expectKept(s.A, true, atLoss)

	want := s.disksOn(s.B)
	s.moveByReplica(s.B)
	s.awaitOwnImages(s.A)
	s.expectDisks("the guest at home", s.disksOn(s.A), want)
	s.expectDomains(s.A, "--autostart", "g")
	s.awaitRound(s.A)
	s.expectStates("running", "absent")
	s.expectKept(s.A, true, atLoss)
	s.expectKept(s.B, false, atPoint)
	s.replica(s.A, "discard", oldCopy.ID)
	s.replica(s.B, "discard", points.ID)
	s.sh(s.A, `[ "$(ls "$1" | xargs)" = "first.qcow2 handoff-replicas second.img shared" ]; [ -z "$(ls "$1"/handoff-replicas)" ]`, lab.Images)
	s.expectDisks("the replica after the discard", s.newestPointOn(s.B), want)
}

func TestWhatRefusesAPromotion(t *testing.T) {
	inFullSuiteOnly(t)
	s := impatientSite(t, true)
	test := s.promotionCases()

	test("an owner that answers, although the guest is shut off", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		s.virsh(s.A, "destroy", "g")
		s.replicaFails(s.B, "--force", "promote", "g", "--yes")
		s.replica(s.B, "promote", "g", "--yes", "--force")
		s.expectNoStart(s.A, "fenced")
	})

	test("a guest that has moved on", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		s.moveByCommand(s.A, "g", "c")
		s.must(s.A.Stop("handoff", syscall.SIGKILL))
		s.replicaFails(s.B, "has moved on to c", "promote", "g", "--yes")
		s.replica(s.B, "promote", "g", "--yes", "--force")
		if state := s.state(s.C, "g"); state != "paused" {
			s.t.Errorf("the promoted guest runs, and the one on c is %s", state)
		}
	})

	test("a handoff that is not settled", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		s.moveUnder(fault.Taken, s.cutLink)
		s.replicaFails(s.B, "is not settled here", "promote", "g", "--yes", "--force")
		s.Link.SetDown(false)
		s.settled()
		s.expectStates("absent", "running")
	})

	test("a disk that is not replicated", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica("--exclude", "vdb")
		s.lose(s.A)
		s.replicaFails(s.B, "--without vdb", "promote", "g", "--yes")
		s.replicaFails(s.B, "vda is replicated", "promote", "g", "--yes", "--without", "vda,vdb")
		s.sh(s.B, `truncate -s 1M "$1"/swap.img; handoff replica promote g --yes --with vdb="$1"/swap.img
			virsh domblklist g | grep "vdb *$1/swap.img"`, lab.Images)
		s.must(s.A.StartDaemon())
		s.awaitRound(s.B)
		s.sh(s.A, `[ -e "$1" ] && [ ! -e "$2" ]`, replicatedRaw, replicatedQCOW2)
	})

	test("a network that is not here", func(s *site) {
		s.startWithTwoDisks(false)
		s.sh(s.A, `virsh attach-interface g bridge east --model virtio --config`)
		s.addReplica("--exclude", "vdb")
		s.lose(s.A)
		before := s.snapshot(s.B)
		s.replicaFails(s.B, "`handoff peer map a --network NETWORK=east`", "promote", "g", "--yes", "--without", "vdb")
		if after := s.snapshot(s.B); after != before {
			s.t.Errorf("the host went from\n%s\nto\n%s", before, after)
		}
		s.sh(s.B, `ip link add west type bridge; handoff peer map a --network west=east
			handoff replica promote g --yes --without vdb
			virsh domiflist g | grep west; ! virsh domblklist g | grep vdb`)
	})
}

func TestPromotionsOfOtherGuests(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{}).promotionCases()

	test("an older point, and then another", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		var states []map[string]string
		for pattern := range 3 {
			time.Sleep(time.Second) // An operator names a point to the second.
			s.writeInGuest(0, fmt.Sprintf("write -P %d 0 64k", pattern+1))
			s.replica(s.A, "sync", "g")
			states = append(states, s.disksNow())
		}
		at := func(i int) string { return s.kept(s.B, false)[0].Points[i].Time.Format(time.RFC3339) }
		s.replica(s.B, "test", "g")
		s.replica(s.B, "promote", "g", "--yes", "--force", "--at", s.points()[2].Time.Format(time.RFC3339))
		s.expectStates("paused", "running")
		s.awaitNoTestCopy()
		s.awaitOwnImages(s.B)
		s.expectDisks("the promoted guest", s.disksOn(s.B), states[1])
		id := s.expectKept(s.B, false, states[2]).ID

		s.writeOn(s.B, 1, "write -P 9 0 64k")
		written := s.disksOn(s.B)
		s.replicaFails(s.B, id, "promote", "g", "--yes")
		s.replicaFails(s.B, "shut that copy off", "promote", id, "--yes", "--force")
		s.virsh(s.B, "destroy", "g")
		s.replica(s.B, "promote", id, "--yes", "--force", "--at", at(1))
		s.awaitOwnImages(s.B)
		s.expectDisks("the guest from the earlier point", s.disksOn(s.B), states[0])
		s.expectKept(s.B, true, written)
		s.expectKept(s.B, false, states[2])
	})

	for name, script := range map[string]string{"a template": `true`, "a template that has been deleted": `rm "$1"`} {
		test(name, func(s *site) {
			for _, h := range s.Hosts() {
				s.systemImage(h, replicasTemplate)
			}
			s.sh(s.A, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1"`, replicatedQCOW2, replicasTemplate)
			s.start(s.A, bareSpec("g", lab.Disk{Path: replicatedQCOW2, Format: "qcow2"}), true)
			s.addReplica()
			s.writeInGuest(0, "write -P 1 1M 64k")
			s.replica(s.A, "sync", "g")
			want := s.disksNow()
			s.lose(s.A)
			s.sh(s.B, script, replicasTemplate)
			s.replica(s.B, "promote", "g", "--yes")
			s.awaitOwnImages(s.B)
			s.expectDisks("the promoted guest", s.disksOn(s.B), want)
			s.expectKept(s.B, false, want)
			s.must(s.A.StartDaemon())
			if sent := s.counting(func() { s.awaitRound(s.B) }); sent > 4*quietRound {
				s.t.Errorf("the replica has turned round for %d bytes", sent)
			}
			s.moveByCommand(s.B, "g", "a")
			s.awaitOwnImages(s.A)
			s.expectDisks("the guest at home", s.disksOn(s.A), want)
			if script == "true" {
				s.sh(s.A, `qemu-img info -U "$1" | grep "backing file: $2"`, replicatedQCOW2, replicasTemplate)
			}
		})
	}

	test("UEFI, a TPM and a genid", func(s *site) {
		const genID = "11111111-2222-3333-4444-555555555555"
		s.sh(s.A, `truncate -s 8M "$1"`, replicatedRaw)
		spec := bareSpec("g", lab.Disk{Path: replicatedRaw})
		spec.Edit = merge(s.t, "<genid>"+genID+"</genid>"+withFirmwareAndTPM)
		s.start(s.A, spec, false)
		s.virsh(s.A, "suspend", "g")
		s.sh(s.A, `echo mark >/var/lib/libvirt/swtpm/$(virsh domuuid g | head -1)/tpm2/mark
			printf mark | dd of="$(echo /var/lib/libvirt/qemu/nvram/g_VARS.*)" bs=1 seek=200000 conv=notrunc status=none`)
		s.addReplica()
		s.lose(s.A)
		s.replica(s.B, "promote", "g", "--yes")
		const hasState = `grep mark /var/lib/libvirt/swtpm/$(virsh domuuid g | head -1)/tpm2/mark
			grep -c mark "$(virsh dumpxml g | sed -n 's/.*>\(.*\)<.nvram>.*/\1/p')"`
		s.sh(s.B, hasState+`; virsh dumpxml g | grep '<genid>' | grep -v "$1"`, genID)
		s.virsh(s.B, "destroy", "g")
		s.must(s.A.StartDaemon())
		s.awaitRound(s.B)
		s.moveByReplica(s.B)
		s.sh(s.A, hasState)
		if files := s.kept(s.A, true)[0].Points[0].Files; files["nvram"] == "" || files["tpm/tpm2/mark"] == "" {
			s.t.Errorf("the old copy has %v", files)
		}
	})

	test("an encrypted disk", func(s *site) {
		s.defineSecret(s.A)
		s.makeEncrypted(s.A, diskPath, "raw")
		s.startWithDisk("file", "raw", fileSource+encryption, false)
		s.addReplica()
		s.lose(s.A)
		s.replica(s.B, "promote", "g", "--yes")
		s.writeOn(s.B, 0, "write -P 0x5a 2M 1M")
		s.awaitOwnImages(s.B)
		s.sh(s.B, `virsh destroy g; virsh start g`)
		s.writeOn(s.B, 0, "read -P 0x5a 0 1M")
		s.writeOn(s.B, 0, "read -P 0x5a 2M 1M")
		s.must(s.A.StartDaemon())
		s.awaitRound(s.B)
		s.must(s.storesNoPlainText())
	})

	test("a transient guest whose path is taken", func(s *site) {
		s.startWithTwoDisks(false)
		s.virsh(s.A, "undefine", "g")
		s.addReplica()
		want := s.disksNow()
		s.lose(s.A)
		s.sh(s.B, `echo theirs >"$1"; handoff replica promote g --yes 2>&1 | grep 'vdb cannot have its own path'`, replicatedRaw)
		s.awaitOwnImages(s.B)
		s.expectDisks("the promoted guest", s.disksOn(s.B), want)
		s.sh(s.B, `grep -x theirs "$1"`, replicatedRaw)
	})

	test("all guests of a peer, in order", func(s *site) {
		for _, name := range []string{"g", "h", "i"} {
			s.startOnOwnNoise(name, 1)
			s.sh(s.A, `handoff replica add "$1" b; handoff replica sync "$1"`, name)
		}
		defer s.sh(s.B, `for name in h i; do handoff replica remove $name || true; virsh destroy $name; virsh undefine $name; done`)
		s.lose(s.A)
		s.sh(s.A, `for name in h i; do virsh destroy $name; virsh undefine $name; done`)
		s.replica(s.B, "promote", "--all", "a", "i", "--yes")
		if order := s.sh(s.B, `virsh -q list | awk '{print $2}' | xargs`); order != "i g h" {
			s.t.Errorf("the guests have started in the order %s", order)
		}
		s.eventually(s.hasNoOverlays)
	})
}

func TestAPromotedGuestDropsItsTether(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.must(errors.Join(s.A.StartDefaultNetwork(1), s.B.StartDefaultNetwork(2)))
	s.sh(s.A, `truncate -s 8M "$1"`, replicatedRaw)
	spec := bareSpec("g", lab.Disk{Path: replicatedRaw})
	spec.Edit = withInterfaces(lab.DefaultInterface())
	s.start(s.A, spec, false)
	s.run(s.A, "handoff", "tether", "add", "g")
	s.addReplica()
	s.moveByReplica(s.A)
	s.virsh(s.B, "undefine", "g") // Its stored definition would have no tether in any case.
	s.awaitRound(s.B)
	s.lose(s.B)
	s.replica(s.A, "promote", "g", "--yes")
	s.sh(s.A, `virsh domiflist g | grep 'network *default'`)
	s.noTetherIsLeft(s.A)
}

func TestAPromotionSurvivesAKillAtEachStep(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{}).promotionCases()
	for _, step := range []fault.Point{fault.PointLinked, fault.Promoted, fault.Defined, fault.BaseCopied, fault.Pivoting, fault.SetAside} {
		test(string(step), func(s *site) {
			s.noteEvents()
			s.startWithTwoDisks(false)
			s.addReplica()
			s.writeInGuest(0, "write -P 1 1M 64k")
			s.replica(s.A, "sync", "g")
			want := s.disksNow()
			s.lose(s.A)
			victim := s.B
			if step == fault.SetAside {
				victim = s.A
			}
			killed := make(chan error, 1)
			disarm := s.trap(step, func() error {
				killed <- victim.Stop("handoff", syscall.SIGKILL)
				return nil
			})
			_, _ = s.B.Run("handoff", "replica", "promote", "g", "--yes") // Its daemon may die.
			if victim == s.A {
				s.must(s.A.Spawn("handoff", "handoff", "daemon"))
			}
			s.must(s.outcome(killed))
			disarm()
			s.must(victim.StartDaemon())
			if step == fault.PointLinked {
				s.eventually(s.hasNoOverlays)
				s.sh(s.B, `[ ! -e "$1" ]`, replicatedRaw)
				s.replica(s.B, "promote", "g", "--yes")
			}
			s.expectStates("shut off", "running")
			s.awaitEvent(s.B, "g promote")
			s.awaitOwnImages(s.B)
			s.expectDisks("the promoted guest", s.disksOn(s.B), want)
			s.writeOn(s.B, 1, "write -P 2 1M 64k")
			s.expectKept(s.B, false, want)
			if victim == s.B {
				s.must(s.A.StartDaemon())
			}
			s.awaitRound(s.B)
			s.expectKept(s.A, true, want)
			s.expectDisks("the new replica", s.newestPointOn(s.A), s.disksOn(s.B))
		})
	}
}

func TestAPromotionWithoutRoomForBothCopies(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	for _, h := range s.Hosts() {
		s.sh(h, `mount -t tmpfs -o size=90m tmpfs "$1"`, lab.Images)
	}
	s.startOnOwnNoise("g", 56)
	s.addReplica()
	want := s.disksNow()
	s.lose(s.A)
	s.replica(s.B, "promote", "g", "--yes")
	s.writeOn(s.B, 0, "write -P 1 1M 64k")
	s.awaitOutput(s.B, "handoff replica list", "has no room")
	s.sh(s.B, `virsh destroy g; virsh start g`)
	s.replica(s.B, "discard", s.expectKept(s.B, false, want).ID)
	s.awaitOwnImages(s.B)
	s.writeOn(s.B, 0, "read -P 1 1M 64k")

	s.must(s.A.StartDaemon())
	s.awaitOutput(s.B, "handoff replica sync g", "discard the copy from before the promotion")
	s.replica(s.A, "discard", s.expectKept(s.A, true, want).ID)
	s.awaitRound(s.B)
	s.replicaFails(s.A, "has been discarded", "resolve", "g", "--keep", "here")
	s.expectStates("shut off", "running")
}
