package e2e

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"handoff/internal/lab"
)

func (s *site) awaitSentBytes(least int64) {
	s.t.Helper()
	s.eventually(func() error {
		if handoffs := s.status(s.A).Handoffs; len(handoffs) != 1 || handoffs[0].SentBytes < least {
			return fmt.Errorf("the source has %+v", handoffs)
		}
		return nil
	})
}

// startWithManyMirrors gives libvirt many chances to miss the end of one mirror while it handles another's.
func (s *site) startWithManyMirrors() {
	s.t.Helper()
	var disks []lab.Disk
	for i := range 6 {
		disks = append(disks, lab.Disk{Path: diskOf(fmt.Sprint("g", i))})
		s.sh(s.A, `head -c 48M /dev/urandom >"$1"`, disks[i].Path)
	}
	s.start(s.A, bareSpec("g", disks...), false)
}

// A newer QEMU freezes its guest while it starts a mirror, until the writes of the others have been answered.
func TestMirrorsStartWhileTheHandoffWaitsItsTurn(t *testing.T) {
	inFullSuiteOnly(t)
	s := newestSite(t)
	s.configure("max_handoffs = 1")
	s.startWithManyMirrors()
	s.startOnNoise(s.A, "ahead", 1, "")
	s.must(s.Link.Reshape(lab.Shape{Rate: lab.Mbit / 2})) // The guest ahead needs two minutes of it.
	ahead := s.migrateInBackground(s.A, "ahead", copyAll...)
	s.awaitSentBytes(1)

	queued := s.migrateInBackground(s.A, "g", copyAll...)
	s.eventually(func() error {
		const count = `timeout 5 virsh qemu-monitor-command --hmp g 'info block-jobs' | grep -c 'Type mirror' | grep -x 6`
		_, err := s.A.Run("sh", "-c", count)
		return err
	})
	s.must(s.Link.Reshape(lab.Shape{}))
	s.must(s.outcome(ahead))
	s.must(s.outcome(queued))
	for i := range 6 {
		s.sameContent(diskOf(fmt.Sprint("g", i)))
	}
}

func TestAbortEndsAStorageCopyUnderAnyLimit(t *testing.T) {
	// A mirror that is limited to 1 MiB/s sleeps for 16 s after each buffer.
	const limit = 10 * time.Second
	s := newSite(t, lab.Options{Shape: lab.Shape{Rate: 10 * lab.Mbit, RTT: time.Millisecond}})
	s.startWithManyMirrors()
	for i, c := range []struct {
		name   string
		flags  []string
		strike func(*site)
	}{
		{"virsh domjobabort after migrate-setspeed", nil, func(s *site) {
			s.sh(s.A, `virsh migrate-setspeed g 1; virsh domjobabort g; virsh migrate-setspeed g 10000`)
		}},
		{"handoff abort", nil, func(s *site) { s.run(s.A, "handoff", "abort", "g") }},
		{"handoff abort with --bandwidth", []string{"--bandwidth", "1"}, func(s *site) { s.run(s.A, "handoff", "abort", "g") }},
		{"handoff abort at the destination", nil, func(s *site) { s.run(s.B, "handoff", "abort", "g") }},
		{"the daemon is killed", nil, func(s *site) {
			s.must(s.A.Stop("handoff", syscall.SIGKILL))
			s.must(s.A.StartDaemon())
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			if i > 0 {
				inFullSuiteOnly(t)
			}
			s := s.in(t)
			result := s.migrateInBackground(s.A, "g", slices.Concat(copyInc, c.flags)...)
			s.awaitSentBytes(mib / 2)
			c.strike(s)
			select {
			case err := <-result:
				s.mustFail(err)
			case <-time.After(limit):
				t.Errorf("virsh still waits, with libvirt's job at\n%s", s.virsh(s.A, "domjobinfo", "g"))
				s.virsh(s.A, "domjobabort", "g")
				s.mustFail(s.outcome(result))
			}
			s.settled()
			if here, there := s.state(s.A, "g"), s.state(s.B, "g"); here != "running" || there != "absent" {
				t.Errorf("the guest is %s at the source and %s at the destination", here, there)
			}
		})
	}
}
