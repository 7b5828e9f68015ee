package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

// startWithHistory starts g on A, tracked, with autostart, a snapshot and a checkpoint.
func (s *site) startWithHistory() (history string) {
	s.t.Helper()
	s.defineSmall()
	s.sh(s.A, `handoff track g; virsh start g; virsh autostart g; virsh snapshot-create-as g first; virsh checkpoint-create-as g since`)
	s.t.Cleanup(func() {
		for _, h := range s.Hosts() {
			s.sh(h, `virsh undefine --snapshots-metadata --checkpoints-metadata g || true`)
		}
	})
	return s.history(s.A)
}

func (s *site) killer(h *lab.Host, service string) func() error {
	return func() error { return h.Stop(service, syscall.SIGKILL) }
}

func TestMoveOutlivesItsCommand(t *testing.T) {
	test := impatientSite(t, false).unsettlingCases()
	test("a second move is refused", func(s *site) {
		history := s.startWithHistory()
		said := s.sh(s.A, `handoff move g b & sleep 0.02; handoff move g b || true; wait`)
		if strings.Count(said, `"g" moved to b`) != 1 || strings.Contains(said, "stays here") {
			s.t.Errorf("they said:\n%s", said)
		}
		s.settled()
		if got := s.history(s.B); got != history {
			s.t.Errorf("the destination has\n%s\nwant\n%s", got, history)
		}
		s.awaitAutostart(s.B)
	})
	test("a move that is killed and then fails", func(s *site) {
		history := s.startWithHistory()
		disarm := s.trap(fault.Prepared, func() error {
			_, err := s.A.Run("sh", "-ec", `kill -9 "$(cat /run/move.lab-pid)"; handoff abort g`)
			return err
		})
		_, err := s.A.Run("sh", "-c", `echo $$ >/run/move.lab-pid; exec handoff move g b`)
		disarm()
		if err == nil {
			s.t.Fatal("the command lived")
		}
		s.settled()
		s.expectHistory(s.A, history)
		s.awaitAutostart(s.A)
	})
}

func TestMoveIsMendedAfterACrash(t *testing.T) {
	inFullSuiteOnly(t)
	s := impatientSite(t, false)
	s.configureHost(s.A, "paused_timeout = \"2s\"\nlink_timeout = \"4s\"")
	test := s.unsettlingCases()
	test("of the source's daemon, before the commit", func(s *site) {
		history := s.startWithHistory()
		s.expectStayed(s.moveUnder(fault.Paused, s.killer(s.A, "handoff")), "daemon")
		s.must(s.A.StartDaemon())
		s.awaitAutostart(s.A)
		s.expectHistory(s.A, history)
		s.settled()
		s.sh(s.A, `handoff report g | grep 'Result.*restarted'`)
	})
	test("of the source's daemon, past the commit", func(s *site) {
		history := s.startWithHistory()
		s.moveUnder(fault.Taken, s.killer(s.A, "handoff"))
		s.must(s.A.StartDaemon())
		s.settled()
		s.sh(s.A, `handoff report g | grep 'Result *moved'`)
		s.expectStates("absent", "running")
		s.expectHistory(s.B, history)
		s.awaitAutostart(s.B)
	})
	test("of libvirtd", func(s *site) {
		history := s.startWithHistory()
		move := s.moveUnder(fault.Prepared, func() error { return errors.Join(s.killer(s.A, "libvirtd")(), s.A.StartLibvirt()) })
		s.expectStayed(move, "this host's libvirt")
		s.awaitAutostart(s.A)
		s.expectHistory(s.A, history)
		s.settled()
	})
	test("of the destination's daemon, as it makes the images", func(s *site) {
		disk := lab.Images + "/new/er/g.img"
		s.sh(s.A, `mkdir -p "$(dirname "$1")"; truncate -s 1M "$1"`, disk)
		s.virsh(s.A, "define", s.newGuest(bareSpec("g", lab.Disk{Path: disk})).XML)
		before := s.snapshot(s.B)
		s.expectStayed(s.moveUnder(fault.Drafted, s.killer(s.B, "handoff")), "peer b")
		s.sh(s.B, `ls "$(dirname "$1")"/.handoff-*`, disk)
		s.must(s.B.StartDaemon())
		s.must(lab.Await(settleLimit/4, func() error {
			if after := s.snapshot(s.B); after != before {
				return fmt.Errorf("the destination went from\n%s\nto\n%s", before, after)
			}
			return nil
		}))
		s.settled()
	})
	test("of an estimate that has the balloon polled", func(s *site) {
		s.writeNoise(s.A, diskPath, 1)
		spec := bareSpec("g", lab.Disk{Path: diskPath})
		spec.Edit = func(d *libvirtxml.Domain) { d.Devices.MemBalloon = &libvirtxml.DomainMemBalloon{Model: "virtio"} }
		s.start(s.A, spec, false)
		const isPolled = `virsh dumpxml g | grep -q "stats period='[1-9]"`
		s.sh(s.A, `handoff estimate g b & until `+isPolled+`; do kill -0 $!; done; kill -9 $!`)
		s.must(lab.Await(settleLimit/4, func() error {
			_, err := s.A.Run("sh", "-c", "! "+isPolled)
			return err
		}))
	})
	test("of the destination's QEMU, which is no success", func(s *site) {
		s.start(s.A, bareSpec("g"), false)
		move := s.moveUnder(fault.Taken, func() error {
			_, err := s.B.Virsh("destroy", "g")
			return err
		})
		if move.Outcome == control.Moved || !strings.Contains(fmt.Sprint(move.Reasons), "does not run there") {
			s.t.Errorf("%+v", move)
		}
		s.settled()
	})
}

// QEMU refuses to resume once, and then runs the guest without the image that it could not take over.
func TestGuestThatLostItsDiskHasNotMoved(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.run(s.A, "qemu-img", "create", "-f", "qcow2", diskPath, "8M")
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"}), true)
	move := s.moveUnder(fault.Taken, func() error {
		_, err := s.B.Run("dd", "if=/dev/zero", "of="+diskPath, "bs=4", "count=1", "conv=notrunc,fsync")
		return err
	})
	s.settled()
	const words = "could not open one of its disks"
	if move.Outcome == control.Moved || !strings.Contains(fmt.Sprint(move.Reasons, move.Warnings), words) {
		t.Errorf("%+v", move)
	}
}

// QEMU rewrites the header of an image with bitmaps as it takes that over, and closes the image if it cannot.
func TestAFileSystemThatFillsAtTheCommitCostsTheGuestNoDisk(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.sh(s.B, `mount -t tmpfs -o size=16m,mode=755 tmpfs "$1"`, lab.Images)
	s.run(s.A, "qemu-img", "create", "-f", "qcow2", diskPath, "8M")
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"}), true)
	s.virsh(s.A, "checkpoint-create-as", "g", "since")
	move := s.moveUnder(fault.Taken, func() error {
		_, err := s.B.Run("sh", "-c", `! cat /dev/zero >"$0/filler"`, lab.Images)
		return err
	})
	if move.Outcome != control.Moved {
		t.Errorf("%+v", move)
	}
}

func TestMoveAdvisesWhatItAllows(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{}).cases()
	flagOfVirsh := regexp.MustCompile(`--(dname|xml|live)|handoff: `)
	expectAdvice := func(s *site, words string) {
		s.t.Helper()
		move := s.moveByCommand(s.A, "g", "b")["g"]
		s.expectStayed(move, words)
		if flagOfVirsh.MatchString(fmt.Sprint(move.Reasons)) {
			s.t.Errorf("%q", move.Reasons)
		}
	}
	test("a name and a path that are taken", func(s *site) {
		s.defineSmall()
		s.virsh(s.B, "define", s.newGuest(bareSpec("g")).XML)
		s.sh(s.B, `echo precious >"$1"`, diskPath)
		expectAdvice(s, "virsh domrename")
		s.virsh(s.A, "start", "g")
		expectAdvice(s, "handoff peer map")
	})
	test("a disk that is gone", func(s *site) {
		s.defineSmall()
		s.run(s.A, "rm", diskPath)
		expectAdvice(s, diskPath)
	})
	test("a peer whose libvirt is down", func(s *site) {
		s.start(s.A, bareSpec("g"), false)
		s.must(s.B.Stop("libvirtd", syscall.SIGTERM))
		said := s.sh(s.A, `handoff warm g b 2>&1 || true; handoff check g b 2>&1 || true`)
		s.must(s.B.StartLibvirt())
		if !strings.Contains(said, "neither libvirtd") || strings.Contains(said, "handoff: handoff:") {
			s.t.Errorf("they said:\n%s", said)
		}
	})
	test("a guest that is not there", func(s *site) {
		s.expectStayed(s.moveByCommand(s.A, "nope", "b")["nope"], "no such domain")
	})
}

func TestMoveAllFollowsTheLink(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{Shape: lab.Shape{Rate: 25 * lab.Mbit}})
	s.configure(`mode = "s2"`)
	for _, name := range []string{"one", "two", "three"} {
		s.sh(s.A, `head -c 4M /dev/urandom >"$1"`, diskOf(name))
		s.virsh(s.A, "define", s.newGuest(bareSpec(name, lab.Disk{Path: diskOf(name)})).XML)
	}
	// The script of each start sees the handoffs that are under way then.
	const count = `[ $2 != start ] || handoff status | grep -c outgoing >>/run/at-once`
	mostAtOnce := func(from *lab.Host) string {
		s.installScript(from, "/etc/handoff/events.d/count", count+" || true")
		s.run(from, s.contrib("evacuate"), s.Other(from).Name)
		return s.sh(from, `rm /etc/handoff/events.d/count; sort -n /run/at-once | tail -n 1`)
	}
	if most := mostAtOnce(s.A); most != "1" {
		t.Errorf("%s guests went at once on a slow link", most)
	}
	s.must(s.Link.Reshape(lab.Shape{}))
	s.sh(s.B, `for disk in "$1"/*.img; do head -c 100M /dev/urandom >"$disk"; done`, lab.Images)
	if most := mostAtOnce(s.B); most == "1" {
		t.Error("one guest went at a time on a fast link")
	}
	s.must(s.A.Stop("libvirtd", syscall.SIGTERM))
	_, err := s.A.Run(s.contrib("evacuate"), "b")
	s.mustFail(err, "libvirtd")
}

// A command of 0.2.0 turns autostart off itself, and then makes this call for a guest that is shut off.
func TestMoveCallOfAnEarlierCommand(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.defineSmall()
	dial := func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", s.A.Path(control.Socket("/run/handoff")))
	}
	client := http.Client{Timeout: settleLimit, Transport: &http.Transport{DialContext: dial}}
	call := fmt.Sprintf(`{"uuid": %q, "peer": "b", "autostart": true}`, s.virsh(s.A, "domuuid", "g"))
	for _, want := range []int{http.StatusOK, http.StatusConflict} {
		response, err := client.Post("http://handoff/v1/move", "application/json", strings.NewReader(call))
		s.must(err)
		response.Body.Close()
		if response.StatusCode != want {
			t.Fatalf("got %s, want %d", response.Status, want)
		}
	}
	s.expectStates("absent", "shut off")
	s.awaitAutostart(s.B)
}
