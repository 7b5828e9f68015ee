package e2e

import (
	"fmt"
	"testing"
	"time"

	"handoff/internal/lab"
)

// changeLimit is how soon traffic must flow over the next link. The product waits on its own timers for it, and
// hardly on the CPU.
const changeLimit = 10 * time.Second

// addSpare gives each host that has an address for the other a second one, on a second link.
func (s *site) addSpare() {
	s.t.Helper()
	s.must(s.AddSpare(wan))
	for i, h := range s.Hosts() {
		if h == s.B || s.Router == nil {
			both := s.Link.Addresses[1-i] + "," + s.Spare.Addresses[1-i]
			s.run(h, "handoff", "peer", "set", s.Other(h).Name, "--address", both)
		}
	}
}

// awaitTraffic returns once a link has carried more than any probe does.
func (s *site) awaitTraffic(link *lab.Link, limit time.Duration) {
	s.t.Helper()
	began := time.Now()
	before, err := link.Bytes()
	s.must(err)
	s.must(lab.Await(limit, func() error {
		if now, err := link.Bytes(); err != nil || now-before < 150_000 {
			return fmt.Errorf("%d bytes have crossed the link to %s: %w", now-before, link.Addresses[1], err)
		}
		return nil
	}))
	s.t.Logf("data flowed to %s after %.1f s", link.Addresses[1], time.Since(began).Seconds())
}

// defineOnNoise defines g and leaves it shut off, so that it is never a paused guest.
func (s *site) defineOnNoise(mebibytes int) {
	s.t.Helper()
	s.sh(s.A, `head -c "$2"M /dev/urandom >"$1"`, diskPath, fmt.Sprint(mebibytes))
	s.virsh(s.A, "define", s.newGuest(bareSpec("g", lab.Disk{Path: diskPath})).XML)
}

func (s *site) runInBackground(h *lab.Host, arguments ...string) <-chan error {
	result := make(chan error, 1)
	go func() {
		_, err := h.Run("handoff", arguments...)
		result <- err
	}()
	return result
}

func TestHandoffChangesItsUplink(t *testing.T) {
	for name, isHidden := range map[string]bool{"of the source": false, "of a destination behind NAT": true} {
		t.Run(name, func(t *testing.T) {
			if isHidden {
				inFullSuiteOnly(t)
			}
			s := newSite(t, lab.Options{Shape: wan, HidesB: isHidden})
			s.addSpare()
			s.configure("mode = \"none\"\nbandwidth = \"2 Mbit/s\"")
			s.defineOnNoise(12)
			result := s.runInBackground(s.A, "move", "g", "b")
			s.awaitTraffic(s.Link, settleLimit)
			s.Link.SetDown(true)
			s.awaitTraffic(s.Spare, changeLimit)
			s.Link.SetDown(false)
			s.awaitTraffic(s.Link, settleLimit/2)
			s.configure(`mode = "none"`)
			s.must(s.outcome(result))
			s.sameContent(diskPath)
		})
	}
}

func TestTetherChangesItsUplink(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.addSpare()
	g := s.startTethered(lab.DefaultInterface())
	conversation := s.converse(lab.GuestIPv4, turnSize)
	s.hop(g, s.A, s.B)
	s.stillTalk("the move", conversation)
	s.Link.SetDown(true)
	// The conversation's own TCP backs off meanwhile, so it is the tether that is watched.
	s.eventually(func() error { return s.expectTetherState("down") })
	s.must(lab.Await(changeLimit/2, func() error { return s.expectTetherState("up") }))
	s.awaitTraffic(s.Spare, settleLimit)
	s.Link.SetDown(false)
	s.awaitTraffic(s.Link, settleLimit/2)
	s.stillTalk("both changes", conversation)
}

func (s *site) expectTetherState(state string) error {
	if tethers := s.tethers(s.A); len(tethers) != 1 || string(tethers[0].State) != state {
		return fmt.Errorf("the tethers are %+v, want one that is %s", tethers, state)
	}
	return nil
}

// At the first bandwidth, the push alone would take over two minutes.
func TestLinkIsSharedByPriorityWithinItsBandwidth(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.configure(`mode = "none"`)
	s.run(s.A, "handoff", "peer", "set", "b", "--bandwidth", "Mon-Sun 00:00-24:00 16 Mbit/s, 1 Gbit/s")
	s.defineOnNoise(16)
	s.sh(s.A, `head -c 256M /dev/urandom >"$1"; handoff base add large --disk "$1"`, lab.Images+"/large.img")
	pushed := s.runInBackground(s.A, "base", "push", "large", "b")
	s.awaitTraffic(s.Link, settleLimit)

	moved := s.runInBackground(s.A, "move", "g", "b")
	awaitSent := func(least int64) (sent int64) {
		s.eventually(func() error {
			handoffs := s.status(s.A).Handoffs
			if len(handoffs) == 0 || handoffs[0].SentBytes < least {
				return fmt.Errorf("the handoffs are %+v", handoffs)
			}
			sent = handoffs[0].SentBytes
			return nil
		})
		return sent
	}
	first, began := awaitSent(2*mib), time.Now()
	var last int64
	crossed := float64(s.counting(func() { last = awaitSent(10 * mib) }))
	// Headers and acknowledgements count too. With equal shares, twice the move's bytes would have crossed.
	const limit, slack = 2e6, 1.3
	if took := time.Since(began).Seconds(); crossed > slack*limit*took || crossed > slack*float64(last-first) {
		t.Errorf("%.0f bytes crossed in %.1f s, and %d of them were the move's", crossed, took, last-first)
	}
	s.must(s.outcome(moved))

	s.run(s.A, "handoff", "peer", "set", "b", "--bandwidth", "unlimited")
	select {
	case err := <-pushed:
		s.must(err)
	case <-time.After(settleLimit):
		t.Error("the push still keeps to the old bandwidth")
	}
}

// At the first bandwidth, each migration would take over eight minutes.
func TestMigrationFollowsChangesToItsPeer(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.addSpare()
	s.defineOnNoise(16)
	s.virsh(s.A, "start", "g")
	const viaVirsh = `virsh migrate --live --copy-storage-all --persistent --undefinesource g "$(handoff uri "$1")"`
	for i, script := range []string{`handoff move g "$1"`, viaVirsh} {
		from, to := s.Hosts()[i], s.Hosts()[1-i]
		s.sh(from, `head -c 16M /dev/urandom | dd of="$1" conv=notrunc status=none`, diskPath)
		s.run(from, "handoff", "peer", "set", to.Name, "--bandwidth", "256 kbit/s")
		result := make(chan error, 1)
		go func() {
			_, err := from.Run("sh", "-c", script, "sh", to.Name)
			result <- err
		}()
		s.awaitTraffic(s.Link, settleLimit)
		s.run(from, "handoff", "peer", "set", to.Name, "--address", to.Address)
		s.run(from, "handoff", "peer", "set", to.Name, "--bandwidth", "unlimited")
		s.must(s.outcome(result))
		s.sameContent(diskPath)
	}
}
