package e2e

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
	"handoff/reduce"
)

// restartAndLose restarts a host's daemon, and takes away meanwhile what a pattern matches.
func (s *site) restartAndLose(h *lab.Host, pattern string) {
	s.t.Helper()
	s.must(h.Stop("handoff", syscall.SIGKILL))
	s.sh(h, `rm -f $1`, pattern)
	s.must(h.StartDaemon())
}

// failAtFinish returns the bytes of a handoff from A that delivers all, and then fails.
func (s *site) failAtFinish() int64 {
	s.t.Helper()
	disarm := s.trap(fault.FinishSent, func() error {
		_, err := s.B.Virsh("destroy", "g")
		return err
	})
	defer disarm()
	defer s.settled()
	return s.counting(func() { s.mustFail(s.tryMigrate(s.A, "g", copyAll...)) })
}

func TestWhatACacheKeeps(t *testing.T) {
	s := newSite(t, lab.Options{})
	test := s.cases()
	test("no more than the quota is sent", func(s *site) {
		s.configure(`cache_quota = "2 MiB"`)
		s.startOnNoise(s.A, "g", 1, "")
		for _, most := range []int64{2*mib + mib/4, mib / 4} {
			var err error
			sent := s.counting(func() { _, err = s.A.Run("handoff", "warm", "g", "b") })
			if sent > most {
				s.t.Errorf("%d bytes were sent, want at most %d", sent, most)
			}
			s.mustFail(err, "is not warm on b", "has kept 2.1 MB", "cache_quota")
		}

		// A standby outlasts a first pass that fails.
		s.must(s.A.Spawn("warm", "handoff", "warm", "g", "b", "--every", "200ms"))
		awaitWarm := func(words string) {
			s.eventually(func() error {
				_, err := s.A.Run("grep", words, "/var/log/warm.log")
				return err
			})
		}
		awaitWarm("is not warm on b")
		s.configure("")
		awaitWarm("is warm on b")
		s.expectCopies("the handoff", s.migrate(s.A, "g", copyAll...), 0)
		awaitWarm("no longer runs here")
	})
	test("an encrypted disk is under no key that is on disk", func(s *site) {
		s.configure("keep_cache_key = true\nmode = 'zstd-1'")
		for _, h := range s.Hosts() {
			s.defineSecret(h)
		}
		s.makeEncrypted(s.A, diskPath, "raw")
		// Releases up to 0.2.0 cached only what compresses, and half of each of these blocks does.
		const leastNoise = 3 * mib
		s.writeNoise(s.A, "/run/plain", 2)
		content, err := os.ReadFile(s.A.Path("/run/plain"))
		s.must(err)
		for block := range slices.Chunk(content, reduce.BlockSize) {
			clear(block[:reduce.BlockSize/2])
		}
		s.must(os.WriteFile(s.A.Path("/run/plain"), content, 0o600))
		s.sh(s.A, `qemu-img convert -n --object secret,id=s,data=word -f raw /run/plain \
			--target-image-opts "driver=luks,key-secret=s,file.filename=$1"`, diskPath)
		s.startWithDisk("file", "raw", fileSource+encryption, false)
		if first := s.failAtFinish(); first < leastNoise {
			s.t.Fatalf("the disk took only %d bytes", first)
		}
		s.restartAndLose(s.B, "")
		if retry := s.failAtFinish(); retry > mib {
			s.t.Errorf("a retry after the daemon's restart took %d bytes", retry)
		}
		s.restartAndLose(s.B, "/run/handoff/*.key")
		if afterReboot := s.migrate(s.A, "g", copyAll...); afterReboot < leastNoise {
			s.t.Errorf("the key on disk opened the cache: a retry took only %d bytes", afterReboot)
		}
	})
}

func TestRetryIsSparedWhatWasDelivered(t *testing.T) {
	s := newSite(t, lab.Options{})
	test := s.cases()
	abort := func(s *site) { s.run(s.A, "handoff", "abort", "g") }
	restart := func(s *site) { s.restartAndLose(s.B, "") }
	near := lab.Shape{Rate: 25 * lab.Mbit, RTT: time.Millisecond}
	for i, c := range []struct {
		name, settings string
		shape          lab.Shape
		interrupt      func(*site)
	}{
		{"an abort in mode s2", `mode = "s2"`, near, abort},
		{"a restart in mode auto", "", near, restart},
		{"an abort in mode none, far away", `mode = "none"`, lab.Shape{Rate: 25 * lab.Mbit, RTT: wan.RTT}, abort},
		{"a restart under a cap", `bandwidth = "25 Mbit/s"`, lab.Shape{}, restart},
	} {
		test(c.name, func(s *site) {
			if i > 0 {
				inFullSuiteOnly(s.t)
			}
			const delivered, underWay = 5 * mib, 3 * mib / 2
			s.configure(c.settings)
			s.must(s.Link.Reshape(c.shape))
			s.startOnNoise(s.A, "g", byte(i), "")
			before, err := s.Link.Bytes()
			s.must(err)
			result := s.migrateInBackground(s.A, "g", copyAll...)
			s.eventually(func() error {
				if now, err := s.Link.Bytes(); err != nil || now-before < delivered {
					return fmt.Errorf("%d bytes so far: %w", now-before, err)
				}
				return nil
			})
			c.interrupt(s)
			s.mustFail(s.outcome(result))
			s.settled()
			retry := s.migrate(s.A, "g", copyAll...)
			s.t.Logf("the retry took %d bytes", retry)
			if retry > noiseSize-delivered+underWay {
				s.t.Errorf("of %d bytes, %d had been delivered, and the retry took %d", noiseSize, delivered, retry)
			}
			s.sameContent(diskPath)
		})
	}
}

func TestUnsettledHandoffHoldsUpNoIndexing(t *testing.T) {
	inFullSuiteOnly(t) // The daemon indexes once a minute.
	s := newSite(t, lab.Options{})
	s.startOnNoise(s.B, "left", 1, "")
	s.migrate(s.B, "left", copyAll...)
	s.start(s.A, bareSpec("g"), false)
	disarm := s.trap(fault.FinishSent, func() error { return s.A.Stop("handoff", syscall.SIGKILL) })
	s.mustFail(s.tryMigrate(s.A, "g", "--live"))
	disarm()

	s.sh(s.B, `rm -f /var/lib/handoff/cache/*/*.index`)
	s.must(lab.Await(settleLimit+10*time.Second, func() error {
		_, err := s.B.Run("sh", "-c", `ls /var/lib/handoff/cache/*/*.index`)
		return err
	}))
	if handoffs := s.status(s.B).Handoffs; len(handoffs) != 1 || handoffs[0].Phase != control.Unknown {
		t.Errorf("the handoff was to stay unsettled: %+v", handoffs)
	}
}
