package e2e

import (
	"syscall"
	"testing"
	"time"

	"handoff/internal/lab"
)

// runTwice promotes g on B while the link is down, has each copy write, and returns their disks. A choice that is
// refused meanwhile must not decide which of them is paused.
func (s *site) runTwice() (onA, onB map[string]string) {
	s.t.Helper()
	s.startWithTwoDisks(false)
	s.virsh(s.A, "autostart", "g")
	s.addReplica()
	s.Link.SetDown(true)
	s.replica(s.B, "promote", "g", "--yes")
	s.writeOn(s.A, 0, "write -P 1 1M 64k")
	s.writeOn(s.B, 0, "write -P 2 1M 64k")
	s.awaitOwnImages(s.B)
	onA, onB = s.disksOn(s.A), s.disksOn(s.B)
	s.replicaFails(s.A, "nothing is chosen", "resolve", "g", "--keep", "here")
	s.expectStates("running", "running")
	s.Link.SetDown(false)
	s.expectStates("paused", "running")
	return onA, onB
}

func TestTheOldCopyIsFencedUntilAnOperatorChooses(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{}).promotionCases()

	test("the promoted copy, and then the old one after all", func(s *site) {
		s.noteEvents()
		onA, onB := s.runTwice()
		s.awaitEvent(s.A, "g fenced source b")
		s.expectDomains(s.A, "--autostart", "")
		s.virsh(s.A, "resume", "g")
		s.expectStates("paused", "running")
		s.expectStayed(s.moveByCommand(s.A, "g", "b")["g"], "fenced")
		s.awaitOutput(s.A, "handoff doctor", "must not run here")
		s.awaitOutput(s.B, "handoff replica sync g", "replica resolve g")

		s.replica(s.A, "resolve", "g", "--keep", "b")
		s.awaitRound(s.B)
		s.expectStates("shut off", "running")
		s.expectKept(s.A, true, onA)
		s.expectDisks("the new replica", s.newestPointOn(s.A), onB)

		s.replica(s.B, "resolve", "g", "--keep", "a")
		s.awaitRound(s.A)
		s.expectStates("running", "shut off")
		s.sh(s.A, `virsh domstate g --reason | grep restored`)
		s.expectDomains(s.A, "--autostart", "g")
		s.expectDisks("the chosen copy", s.disksOn(s.A), onA)
		s.expectKept(s.B, true, onB)
		s.expectNoStart(s.B, "fenced")
	})

	test("the old copy", func(s *site) {
		s.noteEvents()
		onA, onB := s.runTwice()
		s.Link.SetDown(true)
		s.replicaFails(s.A, "--force", "resolve", "g", "--keep", "here")
		s.expectStates("paused", "running")
		s.Link.SetDown(false)
		s.replica(s.A, "resolve", "g", "--keep", "a")
		if onA, onB := s.state(s.A, "g"), s.state(s.B, "g"); onA != "running" || onB == "running" {
			s.t.Fatalf("the copies are %s and %s", onA, onB)
		}
		s.awaitEvent(s.A, "g promote destination b")
		s.awaitEvent(s.B, "g fenced source a")
		s.awaitRound(s.A)
		s.expectDisks("the new replica", s.newestPointOn(s.B), onA)
		s.expectKept(s.B, true, onB)
	})

	test("a fence that cannot be read", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		s.virsh(s.A, "destroy", "g")
		record := "/var/lib/handoff/guests/" + s.virsh(s.A, "domuuid", "g") + ".json"
		s.restartDaemon(s.A, func() {
			s.sh(s.A, `cp "$1" /run/record; echo damage >"$1"`, record)
			s.expectNoStart(s.A, "cannot be read")
			s.sh(s.A, `cp /run/record "$1"`, record)
		})
	})

	test("a host that is restored from a backup", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		s.sh(s.A, `cp -a /var/lib/handoff /run/backup; virsh dumpxml --inactive g >/run/backup.xml; cp "$1" "$2" /run`,
			replicatedQCOW2, replicatedRaw)
		s.moveByReplica(s.A)
		s.awaitRound(s.B)
		s.sh(s.B, `handoff replica remove g`)
		s.replica(s.A, "discard", "g")
		s.reboot(s.A, true, `rm -r /var/lib/handoff; mv /run/backup /var/lib/handoff; cp /run/first.qcow2 /run/second.img `+lab.Images)
		s.virsh(s.A, "define", "/run/backup.xml")
		s.expectNoStart(s.A, "fenced", "b has had a later one")
	})
}

// reboot ends all that runs on a host, runs a script, and starts its daemons in the order that systemd would.
func (s *site) reboot(h *lab.Host, withDaemon bool, meanwhile string) {
	s.t.Helper()
	if _, err := h.Run("handoff", "status"); err == nil {
		s.must(h.Stop("handoff", syscall.SIGKILL))
	}
	s.sh(h, `for name in $(virsh list --name); do virsh -q destroy "$name"; done`)
	s.must(h.Stop("libvirtd", syscall.SIGTERM))
	s.sh(h, `rm -rf /run/handoff /run/libvirt/qemu/autostarted; `+meanwhile)
	if withDaemon {
		s.must(h.StartDaemon())
	}
	s.must(h.StartLibvirt())
}

func TestAHostThatBootsAsksItsPeers(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.noteEvents()
	for _, name := range []string{"g", "h", "plain"} {
		s.startOnOwnNoise(name, 1)
		s.virsh(s.A, "autostart", name)
	}
	s.sh(s.A, `for name in g h; do handoff replica add $name b; handoff replica sync $name; done`)
	awaitRunning := func(names string) {
		t.Helper()
		s.awaitOutput(s.A, `echo "<$(virsh list --name | sort | xargs)>"`, "<"+names+">")
	}
	s.reboot(s.A, true, "")
	awaitRunning("g h plain")
	s.sh(s.A, `[ ! -e /run/events ]`)

	s.Link.SetDown(true)
	s.reboot(s.A, true, "")
	s.expectDomains(s.A, "--state-running", "plain")
	awaitRunning("g h plain")
	s.awaitEvent(s.A, "g unconfirmed source b")
	s.awaitEvent(s.A, "h unconfirmed source b")

	s.configureHost(s.A, `hold_at_boot = true`)
	s.reboot(s.A, true, "")
	s.replica(s.B, "promote", "g", "--yes")
	time.Sleep(25 * time.Second) // With the promotion's own wait, the deadline has passed.
	s.expectNoStart(s.A, "hold_at_boot")
	s.expectDomains(s.A, "--state-running", "plain")
	s.Link.SetDown(false)
	awaitRunning("h plain")
	s.expectNoStart(s.A, "fenced")

	// The hook asks by itself.
	s.must(s.A.Stop("handoff", syscall.SIGKILL))
	s.replica(s.B, "promote", "h", "--yes")
	s.reboot(s.A, false, "")
	s.expectDomains(s.A, "--state-running", "plain")
	_, err := s.A.Virsh("start", "h")
	s.mustFail(err, "fenced")
	s.must(s.A.StartDaemon())
}
