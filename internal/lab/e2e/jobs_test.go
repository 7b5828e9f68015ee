package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

const slowly = "--bandwidth=2 Mbit/s"

// startOnOwnNoise starts a guest that has no operating system, on a disk of its name that does not compress.
func (s *site) startOnOwnNoise(name string, mebibytes int) (disk string) {
	s.t.Helper()
	disk = lab.Images + "/" + name + ".img"
	s.sh(s.A, `head -c "$2"M /dev/urandom >"$1"`, disk, fmt.Sprint(mebibytes))
	s.start(s.A, bareSpec(name, lab.Disk{Path: disk}), false)
	return disk
}

func (s *site) awaitJob(h *lab.Host, what string, isMet func(control.Job) bool) {
	s.t.Helper()
	s.eventually(func() error {
		if jobs := s.status(h).Jobs; !slices.ContainsFunc(jobs, isMet) {
			return fmt.Errorf("no job on %s is %s: %+v", h.Name, what, jobs)
		}
		return nil
	})
}

func (s *site) awaitSending(h *lab.Host) {
	s.t.Helper()
	s.awaitJob(h, "sending", func(job control.Job) bool { return job.Transfer != nil && job.Transfer.SentBytes > 300_000 })
}

func (s *site) awaitJobState(state control.JobState) {
	s.t.Helper()
	s.awaitJob(s.A, string(state), func(job control.Job) bool { return job.State == state })
}

// lastJob waits until a host has no job that is open, and returns the latest of a name in its history.
func (s *site) lastJob(h *lab.Host, name string) control.Job {
	s.t.Helper()
	s.eventually(func() error {
		if status := s.status(h); len(status.Jobs)+len(status.Handoffs) > 0 {
			return fmt.Errorf("%s still has %+v and %+v", h.Name, status.Jobs, status.Handoffs)
		}
		return nil
	})
	var past struct{ Jobs []control.Job }
	s.must(json.Unmarshal([]byte(s.run(h, "handoff", "history", "--json", name)), &past))
	if len(past.Jobs) == 0 {
		s.t.Fatalf("%s has no history of %s", h.Name, name)
	}
	return slices.MaxFunc(past.Jobs, func(a, b control.Job) int { return a.Ended.Compare(b.Ended) })
}

func (s *site) expectEnd(h *lab.Host, name string, want control.JobState) control.Job {
	s.t.Helper()
	job := s.lastJob(h, name)
	if job.State != want {
		s.t.Fatalf("the job on %s has not ended as %s: %+v", h.Name, want, job)
	}
	return job
}

func TestRetriedMoveOutlastsACutAndBothDaemons(t *testing.T) {
	s := newSite(t, lab.Options{Shape: wan})
	s.configure("link_timeout = \"6s\"\npaused_timeout = \"6s\"")
	disk := s.startOnOwnNoise("g", 12)
	s.virsh(s.A, "autostart", "g")
	move := s.runInBackground(s.A, "move", "g", "b", "--retry", "1h", slowly)
	s.awaitSending(s.A)

	s.Link.SetDown(true)
	s.awaitJob(s.A, "cut off", func(job control.Job) bool { return job.Transfer != nil && job.Transfer.LinkDown != nil })
	s.awaitJobState(control.JobWaiting)
	s.Link.SetDown(false)
	for _, h := range s.Hosts() {
		s.awaitSending(s.A)
		s.restartDaemon(h, func() {})
		s.awaitJobState(control.JobWaiting)
	}
	s.run(s.A, "handoff", "bandwidth", "g", "unlimited")
	s.run(s.A, "handoff", "resume", "g")
	s.must(s.outcome(move))

	s.expectStates("absent", "running")
	s.expectDomains(s.B, "--autostart", "g")
	s.sameContent(disk)
	s.logged(s.A, "the link is down")
	if job := s.expectEnd(s.A, "g", control.JobDone); job.Tries < 4 {
		t.Errorf("it took only %d tries", job.Tries)
	}
	s.expectEnd(s.B, "g", control.JobDone)
}

func TestJobsEndAsTheirOperatorsSay(t *testing.T) {
	s := newSite(t, lab.Options{})
	test := s.unsettlingCases()
	detach := func(s *site) {
		s.startOnOwnNoise("g", 8)
		s.run(s.A, "handoff", "move", "g", "b", "--detach", "--retry", "1h", slowly)
		s.awaitSending(s.A)
	}
	test("paused and resumed", func(s *site) {
		detach(s)
		s.run(s.A, "handoff", "pause", "g")
		s.expectStates("running", "absent")
		s.settled()
		s.restartDaemon(s.A, func() {})
		s.awaitJobState(control.JobPaused)
		s.run(s.A, "handoff", "bandwidth", "g", "100 Mbit/s")
		s.run(s.A, "handoff", "resume", "g")
		s.expectEnd(s.A, "g", control.JobDone)
		s.expectStates("absent", "running")
	})
	test("a refusal is not repeated", func(s *site) {
		s.sh(s.B, `echo other >"$1"`, s.startOnOwnNoise("g", 1))
		s.expectStayed(s.moveByCommand(s.A, "g", "b", "--retry", "1h")["g"], "is in the way")
	})
	if !full {
		return
	}
	for name, abort := range map[string]func(*site){
		"here":            func(s *site) { s.run(s.A, "handoff", "abort", "g") },
		"there":           func(s *site) { s.run(s.B, "handoff", "abort", "g") },
		"through libvirt": func(s *site) { s.virsh(s.A, "domjobabort", "g") },
	} {
		test("an abort "+name+" is not repeated", func(s *site) {
			detach(s)
			abort(s)
			s.expectEnd(s.A, "g", control.JobAborted)
			s.expectStates("running", "absent")
		})
	}
	for _, point := range []fault.Point{fault.Offered, fault.Taken} {
		test("the daemon dies at "+string(point), func(s *site) {
			s.startOnOwnNoise("g", 1)
			killed := make(chan error, 1)
			disarm := s.trap(point, func() error {
				killed <- s.A.Stop("handoff", syscall.SIGKILL)
				return nil
			})
			s.run(s.A, "handoff", "move", "g", "b", "--detach", "--retry", "1h")
			s.must(s.outcome(killed))
			disarm()
			s.must(s.A.StartDaemon())
			s.expectEnd(s.A, "g", control.JobDone)
			s.eventually(func() error {
				if here, there := s.state(s.A, "g"), s.state(s.B, "g"); here != "absent" || there != "running" {
					return fmt.Errorf("the guest is %s here and %s there", here, there)
				}
				return nil
			})
		})
	}
}

func TestWarmingAndPushingAreJobsOnBothHosts(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.startOnOwnNoise("g", 8)
	s.run(s.A, "handoff", "warm", "g", "b", "--detach", "--every", "1s", slowly)
	s.awaitSending(s.B)
	s.restartDaemon(s.A, func() {})
	s.run(s.A, "handoff", "bandwidth", "g", "unlimited")
	s.awaitJob(s.A, "refreshed", func(job control.Job) bool { return job.Successes >= 2 })
	s.run(s.A, "handoff", "move", "g", "b")
	s.expectEnd(s.A, "g", control.JobDone)

	s.sh(s.A, `head -c 8M /dev/urandom >"$1"; handoff base add noise --disk "$1"`, basePath)
	pushed := s.runInBackground(s.A, "base", "push", "noise", "b", "--retry", "1h", slowly)
	s.awaitSending(s.B)
	s.run(s.B, "handoff", "abort", "noise")
	s.mustFail(s.outcome(pushed), "aborted")
	s.expectEnd(s.B, "noise", control.JobAborted)

	// The command does the rest itself.
	pushed = s.runInBackground(s.A, "base", "push", "noise", "b", "--bandwidth", "8 Mbit/s")
	s.awaitSending(s.B)
	s.must(s.A.Stop("handoff", syscall.SIGKILL))
	s.must(s.outcome(pushed))
	s.expectEnd(s.B, "noise", control.JobDone)
}

func TestEvacuationOnATerminal(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.sh(s.B, `echo other >"$1"`, s.startOnOwnNoise("a-refused", 1))
	s.startOnOwnNoise("b-slow", 16)
	s.startOnOwnNoise("c-queued", 1)
	s.startOnOwnNoise("d-excluded", 1)
	watch := s.onTerminal(s.B, "handoff status --watch")
	move := s.onTerminal(s.A, `handoff move --running --exclude d-excluded b --bandwidth "2 Mbit/s"`)
	move.await(`"a-refused" stays here`)
	move.await(`\[#+-+\] \d+%, 1 of 3 guests\r\nb-slow to b: \w+ \d+%`)
	watch.await(`b-slow from a: \w+\r\n.* so far`)

	s.Link.SetDown(true)
	for _, screen := range []*terminal{move, watch} {
		screen.await(`the link has been down for \ds; this host gives up in `)
	}
	s.Link.SetDown(false)
	move.await(`sent for`)
	move.press(ctrlC)
	s.mustFail(move.wait(), `"c-queued" stays here`, "3 of 3 guests have not moved")
	watch.await("No handoff is under way")
	watch.press(ctrlC)
	s.must(watch.wait())
	s.expectDomains(s.A, "--state-running", "a-refused b-slow c-queued d-excluded")
}

func TestDryRunChangesNothing(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{Shape: wan})
	s.startOnOwnNoise("runs", 4)
	s.startOnOwnNoise("stopped", 8)
	s.virsh(s.A, "destroy", "stopped")
	s.sh(s.B, `echo other >"$1"`, s.startOnOwnNoise("refused", 1))
	s.run(s.A, "handoff", "group", "add", "two", "runs", "stopped")

	_, err := s.A.Run("handoff", "move", "--all", "b", "--exclude", "typo")
	s.mustFail(err, "--exclude", "no such domain")
	said, err := s.A.Run("handoff", "move", "--all", "b", "--dry-run")
	s.mustFail(err, "1 of 3 guests cannot move")
	if !strings.Contains(said, "is in the way") || !strings.Contains(said, "In all: 2 guests") {
		t.Errorf("it said:\n%s", said)
	}
	var planned []struct{ Estimate control.Estimate }
	s.must(json.Unmarshal([]byte(s.run(s.A, "handoff", "move", "--group", "two", "b", "--dry-run", "--json")), &planned))
	s.expectDomains(s.B, "--persistent", "")
	moves := s.moveByCommand(s.A, "--group", "two", "b")
	for _, plan := range planned {
		if sent, want := moves[plan.Estimate.Domain].SentBytes, plan.Estimate.Bytes; sent < want*4/5 || sent > want*6/5 {
			t.Errorf("%s sent %d bytes, and was to send %d", plan.Estimate.Domain, sent, want)
		}
	}
	s.expectDomains(s.B, "--persistent", "runs stopped")
}

func TestPruneRemovesOnlyWhatIsProvedUnused(t *testing.T) {
	s := newSite(t, lab.Options{})
	disk := s.startOnOwnNoise("g", 1)
	s.moveByCommand(s.A, "g", "b", "--keep-source")
	s.settled()
	stays := func(words string) {
		t.Helper()
		said, err := s.A.Run("handoff", "prune", "--yes")
		s.mustFail(err, "1 of 1 files have to stay")
		if !strings.Contains(said, words) {
			t.Errorf("it does not say %q:\n%s", words, said)
		}
		s.run(s.A, "test", "-e", disk)
	}
	stays("still defined here")
	s.virsh(s.A, "undefine", "g")

	overlay := lab.Images + "/overlay"
	s.makeEncryptedOverlay(overlay, disk)
	stays("backing file of " + overlay)
	s.virsh(s.A, "define", s.newGuest(bareSpec("other", lab.Disk{Path: overlay, Format: "qcow2"})).XML)
	stays(`domain "other" uses it`)
	s.sh(s.A, `virsh undefine other; rm "$1"; handoff base add old --disk "$2"`, overlay, disk)
	stays("base old uses it")
	s.run(s.A, "handoff", "base", "remove", "old")
	s.restartDaemon(s.B, func() { stays("b cannot say") })
	s.sh(s.B, `virsh dumpxml --inactive g >/run/g.xml; virsh destroy g; virsh undefine g`)
	stays("may be the only copy")
	s.sh(s.B, `virsh define /run/g.xml; mv "$1" "$1.away"`, disk)
	stays("has lost one of its disks")
	s.sh(s.B, `mv "$1.away" "$1"`, disk)

	displaced := lab.Images + "/x.before-handoff-ABCDEFGH"
	s.sh(s.A, `echo data >"$2"; handoff history | grep -F "$2"; handoff prune | grep 'can be removed'; test -e "$1"
		handoff prune --yes --displaced g || test $? = 2; handoff prune --yes g; test ! -e "$1"; test -e "$2"
		handoff prune --yes --displaced; test ! -e "$2"`, disk, displaced)
}
