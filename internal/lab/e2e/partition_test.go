package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

func (s *site) awaitPhase(h *lab.Host, phase control.Phase) {
	s.t.Helper()
	s.eventually(func() error {
		if handoffs := s.status(h).Handoffs; len(handoffs) != 1 || handoffs[0].Phase != phase {
			return fmt.Errorf("%s has %+v", h.Name, handoffs)
		}
		return nil
	})
}

func (s *site) cutLink() error {
	s.Link.SetDown(true)
	return nil
}

func TestPartitions(t *testing.T) {
	r := newFiringRange(t)
	scenario := func(name string, run func()) {
		if !t.Run(name, func(t *testing.T) { r.site = r.in(t); run() }) {
			t.FailNow()
		}
	}

	scenario("a long outage is sat out", func() {
		spell := 10 * time.Second // a new connection is needed
		if full {
			spell = 50 * time.Second // libvirt would have given up
		}
		r.must(r.migrateWith(tunnelled, fault.FirstPass, r.cutLink, func() {
			time.Sleep(spell)
			r.Link.SetDown(false)
		}))
		r.findGuest()
	})

	for name, flags := range paths {
		for _, point := range []fault.Point{fault.Prepared, fault.FirstPass} {
			if !full && (name == "native") != (point == fault.Prepared) {
				continue
			}
			scenario(fmt.Sprintf("abort on a link that is down/%s/%s", name, point), func() {
				var asked time.Time
				err := r.migrateWith(flags, point, func() error {
					if point == fault.Prepared { // the disks' turn comes next
						time.AfterFunc(100*time.Millisecond, func() { r.Link.SetDown(true) })
						return nil
					}
					return r.cutLink()
				}, func() {
					r.awaitPhase(r.source(), control.Copying)
					time.Sleep(time.Second) // for every queue to fill
					asked = time.Now()
					r.virsh(r.source(), "domjobabort", "g")
				})
				r.t.Logf("virsh returned %s after the abort", time.Since(asked))
				// QEMU shuts its socket before it notes the abort, and may report just that.
				r.mustFail(err)
				if name == "tunnelled" || !strings.Contains(err.Error(), "Broken pipe") {
					r.mustFail(err, "canceled by client")
				}
				r.Link.SetDown(false)
				r.move(r.guest, r.source(), flags...) // a retry works at once
				r.at = r.destination()
			})
		}
	}

	r.site = r.in(t)
	r.configure("mode = \"zstd-1\"\npaused_timeout = \"3s\"")
	scenario("a paused guest resumes at the source", func() {
		r.mustFail(r.migrateWith(copyAll, fault.FinishSent, r.cutLink, nil), "down for 3s")
		r.awaitPhase(r.destination(), control.Unknown)
		if here, there := r.state(r.source(), "g"), r.state(r.destination(), "g"); here != "running" || there != "paused" {
			r.t.Errorf("the guest is %s at the source and %s at the destination", here, there)
		}
		r.Link.SetDown(false)
		if r.findGuest() {
			r.t.Error("it moved")
		}
	})

	lostCommit := func() {
		r.must(r.migrateWith(tunnelled, fault.Taken, r.cutLink, nil))
		r.awaitPhase(r.destination(), control.Unknown)
		if text := r.run(r.destination(), "handoff", "status"); !strings.Contains(text, "handoff resolve") || r.state(r.destination(), "g") != "paused" {
			r.t.Errorf("status says:\n%s", text)
		}
		_, err := r.source().Virsh("start", "g")
		r.mustFail(err, "not settled")
	}
	scenario("a lost commit settles itself", func() {
		lostCommit()
		r.Link.SetDown(false)
		r.findGuest()
	})
	scenario("an operator resolves a lost commit", func() {
		lostCommit()
		r.run(r.destination(), "handoff", "resolve", "g", "--keep", "destination")
		r.must(r.guest.Verify(r.destination()))
		r.Link.SetDown(false)
		r.findGuest()
	})
	scenario("a guest that ran on and then stopped is not revived", func() {
		r.mustFail(r.migrateWith(tunnelled, fault.Offered, func() error { return r.source().Stop("handoff", syscall.SIGKILL) }, nil))
		r.must(r.guest.Verify(r.source()))
		r.virsh(r.source(), "destroy", "g")
		r.must(r.source().StartDaemon())
		r.awaitPhase(r.source(), control.Unknown)
		for _, h := range r.Hosts() {
			_, err := h.Virsh("start", "g")
			r.mustFail(err)
		}
		r.run(r.source(), "handoff", "resolve", "g", "--keep", "source")
		r.settled()
		r.virsh(r.source(), "start", "g")
		r.guest.Forget()
		if r.findGuest() {
			r.t.Error("it moved")
		}
	})
}
