package e2e

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

const journalDir = "/var/lib/handoff/journal"

// impatientSite soon gives up on a link that is down.
func impatientSite(t *testing.T, hasThird bool) *site {
	s := newSite(t, lab.Options{})
	if hasThird {
		s.must(s.AddThird(rootOfThird(), lab.Shape{}))
	}
	s.configure("paused_timeout = \"2s\"\nmode = \"s2\"")
	return s
}

// unsettlingCases is cases for those that may leave handoffs unsettled, daemons down or the link down if they fail.
func (s *site) unsettlingCases() func(name string, run func(s *site)) {
	test := s.cases()
	return func(name string, run func(s *site)) {
		test(name, func(s *site) {
			defer func() {
				if s.t.Failed() {
					s.resetDaemons()
				}
			}()
			run(s)
		})
	}
}

func (s *site) resetDaemons() {
	s.Link.SetDown(false)
	for _, h := range s.Hosts() {
		_ = h.Stop("handoff", syscall.SIGKILL) // It may be down already.
		s.sh(h, `rm -rf /var/lib/handoff/journal/* /var/lib/handoff/guests /var/lib/handoff/snapshots /etc/handoff/events.d/*
			virsh destroy g || true; virsh undefine g --snapshots-metadata --checkpoints-metadata || true`)
		s.must(h.StartDaemon())
	}
}

// defineSmall defines g on A, with a disk of a megabyte's data.
func (s *site) defineSmall() {
	s.t.Helper()
	s.sh(s.A, `head -c 1M /dev/urandom >/run/noise; qemu-img convert -f raw -O qcow2 /run/noise "$1"`, diskPath)
	s.virsh(s.A, "define", s.newGuest(bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"})).XML)
}

// moveUnder moves g from A to B, and strikes at a point.
func (s *site) moveUnder(point fault.Point, strike func() error) control.Move {
	s.t.Helper()
	disarm := s.trap(point, strike)
	move := s.moveByCommand(s.A, "g", "b")["g"]
	disarm()
	return move
}

func (s *site) expectNoStart(h *lab.Host, words ...string) {
	s.t.Helper()
	_, err := h.Virsh("start", "g")
	s.mustFail(err, words...)
}

func (s *site) expectStates(want ...string) {
	s.t.Helper()
	s.eventually(func() error {
		for i, state := range want {
			if h := s.Hosts()[i]; s.state(h, "g") != state {
				return fmt.Errorf("the guest is %s on %s, want %s", s.state(h, "g"), h.Name, state)
			}
		}
		return nil
	})
}

func (s *site) restartDaemon(h *lab.Host, meanwhile func()) {
	s.t.Helper()
	s.must(h.Stop("handoff", syscall.SIGKILL))
	meanwhile()
	s.must(h.StartDaemon())
}

func TestUnsettledGuestGoesNowhereElse(t *testing.T) {
	test := impatientSite(t, true).unsettlingCases()
	test("neither host sends it on, under any name of its peer", func(s *site) {
		s.defineSmall()
		move := s.moveUnder(fault.Taken, s.cutLink)
		for _, h := range []*lab.Host{s.A, s.B} {
			s.expectStayed(s.moveByCommand(h, "--all", "c")["g"], "not settled")
			_, err := h.Virsh("migrate", "--offline", "--persistent", "g", s.C.HandoffURI())
			s.mustFail(err, "not settled")
		}
		if move.Outcome != control.Unsettled {
			s.t.Errorf("the peer has not confirmed it, yet: %+v", move)
		}
		rename := func(h *lab.Host, from, to string) {
			s.restartDaemon(h, func() { s.sh(h, `cd /etc/handoff/peers; mv "$1.toml" "$2.toml"`, from, to) })
		}
		rename(s.A, "b", "new")
		rename(s.B, "a", "old")
		defer rename(s.A, "new", "b")
		defer rename(s.B, "old", "a")
		s.Link.SetDown(false)
		s.settled()
		s.expectStates("absent", "shut off", "absent")
		s.virsh(s.B, "start", "g")
	})
	test("a damaged record stops its guest alone", func(s *site) {
		s.defineSmall()
		s.moveUnder(fault.Taken, s.cutLink)
		s.must(s.B.Stop("handoff", syscall.SIGKILL))
		path := s.sh(s.B, `path=$(echo "$1"/in-*.json); cp "$path" /run/whole; truncate -s 20 "$path"; echo "$path"`, journalDir)
		s.expectNoStart(s.B, path)
		s.must(s.B.StartDaemon())
		s.expectNoStart(s.B, path)
		s.expectStayed(s.moveByCommand(s.B, "g", "c")["g"], path)
		s.start(s.B, bareSpec("other"), false)
		s.run(s.B, "handoff", "move", "other", "c")
		s.sh(s.C, `virsh destroy other; virsh undefine other`)

		// The source must not take ignorance for a confirmation, and give up its own copy.
		s.Link.SetDown(false)
		s.restartDaemon(s.A, func() {})
		s.eventually(func() error {
			_, err := s.A.Run("sh", "-c", `handoff status | grep -F "$0"`, path)
			return err
		})
		s.expectStates("shut off", "shut off")
		s.sh(s.B, `handoff status | grep -F "$1"; handoff forget g`, path)
		s.settled()
		s.expectStates("absent", "shut off")
		s.virsh(s.B, "start", "g")
	})
	if !full {
		return
	}
	test("each host can give the other up", func(s *site) {
		s.defineSmall()
		s.virsh(s.A, "autostart", "g")
		s.moveUnder(fault.Taken, s.cutLink)
		s.must(s.B.Stop("handoff", syscall.SIGKILL))
		s.Link.SetDown(false)
		s.restartDaemon(s.A, func() {})
		_, err := s.A.Run("handoff", "forget", "g")
		s.mustFail(err, "handoff resolve")
		s.sh(s.A, `handoff resolve g --keep source; handoff forget g; virsh start g`)
		s.awaitAutostart(s.A)

		s.must(s.B.StartDaemon())
		_, err = s.B.Run("handoff", "forget", "g")
		s.mustFail(err, "handoff resolve")
		s.sh(s.B, `handoff resolve g --keep source; handoff forget g`)
		s.settled()
		s.expectStates("running", "absent")
	})
	for name, script := range map[string]string{
		"discarded":               "handoff resolve g --keep source",
		"discarded and forgotten": "handoff resolve g --keep source; handoff forget g",
	} {
		test("the source keeps a guest that the destination has "+name, func(s *site) {
			s.defineSmall()
			s.moveUnder(fault.Taken, s.cutLink)
			s.awaitPhase(s.B, control.Unknown)
			s.sh(s.B, script)
			s.restartDaemon(s.A, func() { s.Link.SetDown(false) })
			s.settled()
			s.virsh(s.A, "start", "g")
			s.expectStates("running", "absent")
		})
	}
}

func (s *site) awaitAutostart(h *lab.Host) {
	s.t.Helper()
	s.must(lab.Await(settleLimit/4, func() error {
		_, err := h.Run("sh", "-c", `virsh dominfo g | grep '^Autostart: *enable'`)
		return err
	}))
}

func TestDefinitionThatIsLeftDoesNotStart(t *testing.T) {
	inFullSuiteOnly(t)
	test := impatientSite(t, true).unsettlingCases()
	test("while the guest runs elsewhere", func(s *site) {
		s.defineSmall()
		s.sh(s.A, `virsh autostart g; virsh start g`)
		s.migrate(s.A, "g", copyAll...)
		s.expectNoStart(s.A, "moved to b, and runs there")
		s.sh(s.A, `handoff doctor | grep '^problem.*"g".*starts with this host'`)
		s.expectStayed(s.moveByCommand(s.A, "g", "c")["g"], "runs there")

		s.virsh(s.B, "migrate", "--live", "--copy-storage-all", "--persistent", "g", s.C.HandoffURI())
		s.restartDaemon(s.A, func() { s.expectNoStart(s.A, "moved to b and on to c, and runs there") })
		s.restartDaemon(s.C, func() { s.expectNoStart(s.A, "gone on to c", "handoff forget") })

		// Once it has stopped, an operator may go back to the old disks. The newer definition is then the one left.
		s.virsh(s.C, "destroy", "g")
		s.virsh(s.A, "start", "g")
		s.expectNoStart(s.C, "started from an older copy", "runs on a")
	})
	test("until a host that is gone is forgotten", func(s *site) {
		s.defineSmall()
		s.run(s.A, "handoff", "move", "--keep-source", "g", "b")
		s.expectStayed(s.moveByCommand(s.A, "g", "c")["g"], "shut off there")
		s.restartDaemon(s.B, func() {
			s.expectNoStart(s.A, "cannot say", "handoff forget")
			s.restartDaemon(s.A, func() { s.run(s.A, "handoff", "forget", "g") })
			s.virsh(s.A, "start", "g")
		})
	})
	test("but a guest that left none can be restarted when its host has died", func(s *site) {
		g := s.newGuest(bareSpec("g"))
		s.virsh(s.A, "create", g.XML)
		uuid := s.virsh(s.A, "domuuid", "g")
		s.migrate(s.A, "g", "--live")
		s.eventually(func() error {
			_, err := s.A.Run("grep", `"undefined": true`, "/var/lib/handoff/guests/"+uuid+".json")
			return err
		})
		_, err := s.A.Virsh("create", g.XML)
		s.mustFail(err, "runs there")
		s.restartDaemon(s.B, func() {
			s.virsh(s.B, "destroy", "g")
			s.virsh(s.A, "create", g.XML)
		})
	})
	test("but stock libvirt can bring the guest back", func(s *site) {
		s.start(s.A, bareSpec("g"), false)
		s.migrate(s.A, "g", "--live")
		s.virsh(s.B, "migrate", "--live", "g", s.A.StockURI(), "tcp://"+s.A.Address)
		s.expectStates("running", "absent")
		s.eventually(func() error {
			_, err := s.A.Run("sh", "-c", `[ ! -e "/var/lib/handoff/guests/$(virsh -q domuuid g).json" ]`)
			return err
		})
	})
}

func TestOlderPeerIsAskedAfterItsGuest(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	binary, err := build010()
	s.must(err)
	s.must(s.B.Stop("handoff", syscall.SIGTERM))
	s.install(s.B, binary)
	s.start(s.A, bareSpec("g"), false)
	s.migrate(s.A, "g", "--live")
	s.expectNoStart(s.A, "runs there")
	s.virsh(s.B, "destroy", "g")
	s.virsh(s.A, "start", "g")
}

func TestFullDiskBlocksNoDecision(t *testing.T) {
	s := impatientSite(t, false)
	for _, h := range s.Hosts() {
		s.restartDaemon(h, func() { s.sh(h, `mount -t tmpfs -o size=64m,mode=700 tmpfs /var/lib/handoff`) })
	}
	fill := func() (err error) {
		for _, h := range s.Hosts() {
			_, failure := h.Run("sh", "-c", `cat /dev/zero >>/var/lib/handoff/filler; ! echo more >/var/lib/handoff/filler2`)
			err = errors.Join(err, failure)
		}
		return err
	}
	cases := s.unsettlingCases()
	test := func(name string, run func(s *site)) {
		cases(name, func(s *site) {
			for _, h := range s.Hosts() {
				defer s.sh(h, `rm -f /var/lib/handoff/filler*`)
			}
			s.defineSmall()
			run(s)
		})
	}
	test("after the offer", func(s *site) {
		s.virsh(s.A, "start", "g")
		if move := s.moveUnder(fault.Offered, fill); move.Outcome != control.Moved || s.state(s.B, "g") != "running" {
			s.t.Fatalf("the guest is %s at the destination: %+v", s.state(s.B, "g"), move)
		}
		s.settled()
	})
	test("before the check", func(s *site) {
		s.must(fill())
		said := s.sh(s.A, `! handoff check g b 2>&1`)
		if strings.Count(said, "has no space left") != 2 {
			s.t.Errorf("the check has not named both hosts' full disks:\n%s", said)
		}
	})
	if !full {
		return
	}
	test("with records of snapshots to keep", func(s *site) {
		s.virsh(s.A, "snapshot-create-as", "g", "first")
		if move := s.moveUnder(fault.Offered, fill); move.Outcome != control.Moved {
			s.t.Fatalf("%+v", move)
		}
		s.settled()
		s.virsh(s.B, "snapshot-delete", "g", "first")
	})
	test("nor an operator's, after a restart", func(s *site) {
		s.moveUnder(fault.Taken, s.cutLink)
		for _, h := range s.Hosts() {
			s.restartDaemon(h, func() { s.must(fill()) })
			s.must(fill())
			s.run(h, "handoff", "resolve", "g", "--keep", "source")
		}
		s.Link.SetDown(false)
		s.settled()
		s.virsh(s.A, "start", "g")
	})
	test("and refuses a handoff that has no room", func(s *site) {
		s.must(fill())
		s.expectStayed(s.moveByCommand(s.A, "g", "b")["g"], "space")
		s.expectStates("shut off", "absent")
	})
}

func TestAbortedMeansStayed(t *testing.T) {
	s := impatientSite(t, false)
	s.defineSmall()
	s.virsh(s.A, "start", "g")
	points := []fault.Point{fault.Journalled}
	if full {
		points = append(points, fault.Prepared, fault.Paused)
	}
	for _, point := range points {
		for _, h := range s.Hosts() {
			if h == s.B && point == fault.Journalled {
				continue // It holds the guest by then.
			}
			abort := func() error {
				_, err := h.Run("handoff", "abort", "g")
				return err
			}
			move := s.moveUnder(point, abort)
			s.expectStayed(move, "an operator aborted")
			if state := s.state(s.A, "g"); state != "running" || strings.Contains(fmt.Sprint(move.Reasons), "handoff: ") {
				t.Fatalf("after an abort on %s at %s the guest is %s: %+v", h.Name, point, state, move)
			}
			s.settled()
			if !full {
				continue
			}
			disarm := s.trap(point, abort)
			err := s.tryMigrate(s.A, "g", copyAll...)
			disarm()
			s.mustFail(err, "an operator aborted")
			s.settled()
		}
	}
	move := s.moveUnder(fault.Offered, func() error {
		if _, err := s.A.Run("handoff", "abort", "g"); err == nil {
			return errors.New("an abort past the offer has succeeded")
		}
		return nil
	})
	if move.Outcome != control.Moved {
		t.Errorf("%+v", move)
	}
}
