package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
	"handoff/internal/virt/domxml"
	"handoff/storage"
)

const replicasTemplate = lab.Images + "/template.img"

// writeOn is writeInGuest on either host.
func (s *site) writeOn(h *lab.Host, disk int, command string) {
	s.t.Helper()
	s.readsInQEMU(h, fmt.Sprint("virtio-disk", disk), command)
	s.readsInQEMU(h, fmt.Sprint("virtio-disk", disk), "flush")
}

func (s *site) disksOn(h *lab.Host) map[string]string {
	s.t.Helper()
	digests := map[string]string{}
	for line := range strings.Lines(s.sh(h, `virsh -q domblklist g`)) {
		fields := strings.Fields(line)
		digests[fields[0]] = s.flatDigest(h, fields[1])
	}
	return digests
}

func (s *site) newestPointOn(h *lab.Host) map[string]string {
	s.t.Helper()
	var points []control.RecoveryPoint
	s.must(json.Unmarshal([]byte(s.replica(h, "points", "g", "--json")), &points))
	if len(points) == 0 {
		s.t.Fatalf("the replica on %s has no point", h.Name)
	}
	digests := map[string]string{}
	for target, path := range points[len(points)-1].Disks {
		digests[target] = s.flatDigest(h, path)
	}
	return digests
}

// awaitOwnImages waits until neither of the guest's definitions, and no file on either host, is left of an overlay.
func (s *site) awaitOwnImages(h *lab.Host) {
	s.t.Helper()
	s.eventually(func() error {
		_, err := h.Run("sh", "-ec", `virsh dumpxml g >/run/g.xml; virsh dumpxml --inactive g >>/run/g.xml
			! grep -e handoff-overlay -e handoff-replicas /run/g.xml`)
		for _, each := range s.Hosts() {
			if left := s.sh(each, `find "$1" -name '*.handoff-overlay'; grep -rl '"overlays"' /var/lib/handoff/guests --include '*.json' || true`, lab.Images); left != "" {
				return fmt.Errorf("%s still has %s", each.Name, left)
			}
		}
		return err
	})
}

// awaitReplicaOf returns once a guest on this host has a replica on the other, and that has had a round.
func (s *site) awaitReplicaOf(h *lab.Host) {
	s.t.Helper()
	s.eventually(func() error {
		_, err := h.Run("handoff", "replica", "sync", "g")
		return err
	})
	for _, each := range []*lab.Host{h, s.Other(h)} {
		if replicas := s.status(each).Replicas; len(replicas) != 1 || (replicas[0].Direction == control.Outgoing) != (each == h) {
			s.t.Fatalf("the guest is on %s, and %s has the replicas %+v", h.Name, each.Name, replicas)
		}
	}
}

func (s *site) moveByReplica(from *lab.Host, flags ...string) control.Move {
	s.t.Helper()
	move := s.moveByCommand(from, append(flags, "g", s.Other(from).Name)...)["g"]
	if move.Outcome != control.Moved || !move.IsByReplica {
		s.t.Fatalf("the move ends with %+v", move)
	}
	return move
}

func (s *site) expectDisks(what string, got, want map[string]string) {
	s.t.Helper()
	if !maps.Equal(got, want) {
		s.t.Fatalf("%s: %v, want %v", what, got, want)
	}
}

func TestAGuestMovesByItsReplicaAndBack(t *testing.T) {
	s := newSite(t, lab.Options{})
	for _, h := range s.Hosts() {
		s.systemImage(h, replicasTemplate)
	}
	s.sh(s.A, `cd "$1"; qemu-img create -q -f qcow2 -b template.img -F raw first.qcow2
		head -c 40M /dev/urandom >second.img`, lab.Images)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: replicatedQCOW2, Format: "qcow2"}, lab.Disk{Path: replicatedRaw}), false)
	s.addReplica("--keep", "3")
	s.replica(s.A, "sync", "g")
	if checked := s.run(s.A, "handoff", "check", "g", "b"); !strings.Contains(checked, "by its replica") {
		t.Errorf("the check says:\n%s", checked)
	}
	inode := s.stat(s.A, replicatedRaw).Ino
	for _, from := range []*lab.Host{s.A, s.B} {
		to := s.Other(from)
		sent := s.counting(func() {
			s.moveByReplica(from)
			s.sh(to, `! virsh dumpxml g | grep handoff-overlay`)
			s.awaitOwnImages(to)
			s.awaitReplicaOf(to)
		})
		s.must(g.Verify(to))
		if memory := s.lastRecord(from).Bytes.Sent; sent > memory*11/10+8*mib {
			t.Errorf("the handoff took %d bytes, and %d crossed the link", memory, sent)
		}
		s.sh(to, `qemu-img info -U "$1" | grep "backing file: $2"; qemu-img info -U "$3" | grep 'format: raw'`,
			replicatedQCOW2, replicasTemplate, replicatedRaw)
		s.sh(from, `[ ! -e "$1" ] && [ ! -e "$2" ] && [ -e "$3" ]`, replicatedQCOW2, replicatedRaw, replicasTemplate)
		s.virsh(to, "suspend", "g")
		s.replica(to, "verify", "g")
		s.virsh(to, "resume", "g")
	}
	if s.stat(s.A, replicatedRaw).Ino != inode {
		t.Error("the disk that the guest left has been copied")
	}
	if keep := s.status(s.B).Replicas[0].Keep; keep != "3" {
		t.Errorf("the replica keeps %s after two turns", keep)
	}
}

func TestAMoveByAReplicaSurvivesAKillAtEachStep(t *testing.T) {
	inFullSuiteOnly(t)
	steps := []fault.Point{
		fault.Overlaid, fault.LastRound, fault.Drafted, fault.Prepared, fault.FinishSent, fault.Offered, fault.Taken,
		fault.CommitSent, fault.Pivoting, fault.OverlaysMerged, fault.Linked,
	}
	for _, side := range []string{"source", "destination"} {
		t.Run(side, func(t *testing.T) {
			s := newSite(t, lab.Options{})
			s.startWithTwoDisks(false)
			s.addReplica("--keep", "2")
			at := s.A
			for i, step := range steps {
				victim := at
				if side == "destination" {
					victim = s.Other(at)
				}
				t.Log("a kill of", victim.Name, "at", step)
				at = s.killDuringMoveByReplica(at, victim, step, i+1)
			}
		})
	}
}

// killDuringMoveByReplica returns the host that has the guest afterwards.
func (s *site) killDuringMoveByReplica(from, victim *lab.Host, step fault.Point, pattern int) *lab.Host {
	s.t.Helper()
	// These are the states that the disks have had since the last point that was reported.
	states := []map[string]string{s.disksOn(from)}
	write := func(offset int) {
		for disk := range 2 {
			s.writeOn(from, disk, fmt.Sprintf("write -P %d %dk 100k", pattern, offset+36*pattern))
		}
		states = append(states, s.disksOn(from))
	}
	write(0)
	killed := make(chan error, 1)
	all := strikes{fault.Overlaid: func() error { write(4096); return nil }}
	before := all[step]
	all[step] = func() error {
		if before != nil {
			s.must(before())
		}
		killed <- victim.Stop("handoff", syscall.SIGKILL)
		return nil
	}
	disarm := s.trapAll(all)
	moved := make(chan error, 1)
	go func() {
		_, err := from.Run("handoff", "move", "g", s.Other(from).Name)
		moved <- err
	}()
	s.must(s.outcome(killed))
	disarm()
	s.must(victim.StartDaemon())
	_ = s.outcome(moved) // The guest may stay or go.
	s.settled()
	at := from
	if s.state(from, "g") != "running" {
		at = s.Other(from)
	}
	if states := []string{s.state(at, "g"), s.state(s.Other(at), "g")}; states[0] != "running" || states[1] != "absent" {
		s.t.Fatalf("the guest is %v", states)
	}
	s.awaitOwnImages(at)
	s.expectDisks("the guest's disks", s.disksOn(at), states[2])
	if at == from {
		point := s.newestPointOn(s.Other(at))
		if !slices.ContainsFunc(states, func(state map[string]string) bool { return maps.Equal(state, point) }) {
			s.t.Fatalf("the newest point has %v, and the disks have had %v", point, states)
		}
	}
	if sent := s.counting(func() { s.awaitReplicaOf(at) }); sent > 4*quietRound {
		s.t.Errorf("the next rounds took %d bytes", sent)
	}
	s.expectDisks("the newest point", s.newestPointOn(s.Other(at)), states[2])
	return at
}

func TestMovesAndTheirReplicas(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{}).replicaCases()

	test("a guest that is shut off", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		s.writeInGuest(0, "write -P 7 1M 64k")
		s.virsh(s.A, "destroy", "g")
		want := s.disksNow()
		if sent := s.counting(func() { s.moveByReplica(s.A, "--keep-source"); s.awaitReplicaOf(s.B) }); sent > 4*quietRound {
			s.t.Errorf("the move took %d bytes", sent)
		}
		s.awaitOwnImages(s.B)
		s.expectDisks("the guest's disks", s.disksOn(s.B), want)
		s.expectDisks("the newest point", s.newestPointOn(s.A), want)
		s.virsh(s.B, "start", "g")
		s.expectNoStart(s.A)
		s.moveByReplica(s.B)
		s.awaitOwnImages(s.A)
		s.expectDisks("the guest's disks", s.disksOn(s.A), want)
	})

	test("a tracked guest with an excluded disk", func(s *site) {
		s.startWithTwoDisks(true)
		s.addReplica("--exclude", "vda")
		want := s.disksNow()
		if move := s.moveByReplica(s.A); move.SentBytes > 12*mib {
			s.t.Errorf("a move with one disk of 8 MiB to send took %d bytes", move.SentBytes)
		}
		s.awaitOwnImages(s.B)
		s.expectDisks("the guest's disks", s.disksOn(s.B), want)
		if tracked := s.status(s.B).Disks; len(tracked) != 2 || tracked[0].Problem+tracked[1].Problem != "" {
			s.t.Errorf("the tracked disks are %+v", tracked)
		}
		s.awaitReplicaOf(s.B)
		s.writeOn(s.B, 1, "write -P 7 1M 64k")
		want = s.disksOn(s.B)
		s.moveByReplica(s.B)
		s.awaitOwnImages(s.A)
		s.expectDisks("the guest's disks", s.disksOn(s.A), want)
	})

	test("a guest that stops during the move, or after it", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		var want map[string]string
		move := s.moveUnder(fault.LastRound, func() error {
			s.writeInGuest(1, "write -P 7 1M 64k")
			want = s.disksNow()
			_, err := s.A.Virsh("destroy", "g")
			return err
		})
		s.expectStayed(move, "not running")
		s.awaitOwnImages(s.A)
		s.expectDisks("the guest's disks", s.disksOn(s.A), want)
		s.virsh(s.A, "start", "g")
		s.moveUnder(fault.Pivoting, func() error {
			s.writeOn(s.B, 0, "write -P 8 1M 64k")
			_, err := s.B.Virsh("destroy", "g")
			want = map[string]string{
				"vda": s.flatDigest(s.B, replicatedQCOW2+domxml.OverlaySuffix),
				"vdb": s.flatDigest(s.B, replicatedRaw+domxml.OverlaySuffix),
			}
			return err
		})
		s.awaitOwnImages(s.B)
		s.expectDisks("the guest's disks", s.disksOn(s.B), want)
		s.awaitReplicaOf(s.B)
		s.expectDisks("the newest point", s.newestPointOn(s.A), want)
	})

	test("a snapshot during the move", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		s.writeInGuest(0, "write -P 6 2M 64k")
		move := s.moveUnder(fault.Overlaid, func() error {
			s.writeInGuest(1, "write -P 7 1M 64k")
			_, err := s.A.Virsh("snapshot-create-as", "g", "then", "--disk-only")
			return err
		})
		s.expectStayed(move, "have changed")
		s.awaitOwnImages(s.A)
		s.sh(s.A, `virsh snapshot-dumpxml g then >/run/then.xml; ! grep handoff-overlay /run/then.xml`)
		s.writeInGuest(1, "read -P 7 1M 64k")
		s.awaitReplicaOf(s.A)
		s.expectDisks("the newest point", s.newestPointOn(s.B), s.disksNow())
		s.virsh(s.A, "snapshot-delete", "g", "then", "--metadata")
	})

	test("the replica is a base for any other way", func(s *site) {
		s.startWithTwoDisks(true)
		s.virsh(s.A, "snapshot-create-as", "g", "then", "--disk-only")
		said := s.sh(s.A, `handoff replica add g b --every 1h 2>&1; handoff replica sync g; handoff check g b`)
		if strings.Count(said, "saves only bytes: it has snapshots") != 2 {
			s.t.Errorf("`add` and `check` say:\n%s", said)
		}
		want := s.disksNow()
		if sent := s.counting(func() { s.moveByCommand(s.A, "g", "b") }); sent > 2*mib {
			s.t.Errorf("the move took %d bytes", sent)
		}
		s.expectDisks("the guest's disks", s.disksOn(s.B), want)
		s.expectDisks("the old replica", s.newestPointOn(s.B), want)
		s.eventually(func() error {
			_, err := s.B.Run("handoff", "replica", "sync", "g")
			return err
		})
		s.expectDisks("the turned replica", s.newestPointOn(s.A), want)
		s.virsh(s.B, "snapshot-delete", "g", "then", "--metadata")
	})

	for name, flags := range map[string][]string{"tunnelled": tunnelled, "mirrored": copyAll} {
		test("virsh migrate, "+name, func(s *site) {
			s.startWithTwoDisks(true)
			s.addReplica()
			if sent := s.migrate(s.A, "g", flags...); sent > 2*mib {
				s.t.Errorf("the migration took %d bytes", sent)
			}
			s.sameContent(replicatedQCOW2)
			s.sameContent(replicatedRaw)
		})
	}

	test("more points than a handoff follows backing files", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica("--keep", "64", "--exclude", "vdb")
		for i := range storage.MaxChain + 2 {
			s.readsInQEMU(s.A, "virtio-disk0", fmt.Sprintf("write -P %d %dk 8k", i+1, 4*i))
			s.replica(s.A, "sync", "g")
		}
		s.writeInGuest(0, "write -P 99 1M 4k")
		want := s.disksNow()
		s.moveByReplica(s.A)
		s.awaitOwnImages(s.B)
		s.expectDisks("the guest's disks", s.disksOn(s.B), want)
	})

	test("the replica has been discarded", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		s.replica(s.B, "discard", "g", "--force")
		s.moveByCommand(s.A, "g", "b")
		s.awaitReplicaOf(s.B)
		s.expectDisks("the newest point", s.newestPointOn(s.A), s.disksOn(s.B))
	})

	test("it is removed at any moment of a round", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		for i := range 16 {
			s.writeInGuest(1, fmt.Sprintf("write -P %d 0 4M", i+1))
			s.replica(s.A, "resume", "g")
			time.Sleep(time.Duration(i) * 50 * time.Millisecond)
			if said := s.sh(s.A, `handoff replica remove g 2>&1`); strings.Contains(said, "has not heard") {
				s.t.Fatal(said)
			}
			s.expectNoTraceInQEMU(s.A)
			s.replica(s.A, "add", "g", "b", "--every", "1h")
		}
	})

	test("a member of a group", func(s *site) {
		s.startWithTwoDisks(false)
		twin := lab.Images + "/twin.img"
		s.sh(s.A, `cp "$1" "$2"`, replicatedRaw, twin)
		s.start(s.A, bareSpec("h", lab.Disk{Path: twin}), false)
		defer s.remove("h")
		defer s.sh(s.B, `handoff replica discard h`)
		defer s.sh(s.A, `handoff replica remove h; handoff group remove twins g h`)
		s.run(s.A, "handoff", "group", "add", "twins", "g", "h")
		s.addReplica()
		s.sh(s.A, `handoff replica add h b; handoff replica sync h`)
		for _, job := range s.status(s.A).Jobs {
			if job.Name == "h" && job.SentBytes > mib {
				s.t.Errorf("the first copy of a twin took %d bytes", job.SentBytes)
			}
		}
	})

	test("no guest starts on a point", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		s.virsh(s.B, "define", s.newGuest(bareSpec("h", lab.Disk{Path: s.newestPoint().Disks["vda"], Format: "qcow2"})).XML)
		defer s.virsh(s.B, "undefine", "h")
		_, err := s.B.Virsh("start", "h")
		s.mustFail(err, "a file of a replica")
	})
}

func TestAReplicaFollowsItsGuestToAThirdHost(t *testing.T) {
	inFullSuiteOnly(t)
	s := impatientSite(t, true)
	s.startWithTwoDisks(false)
	s.addReplica()
	s.moveByCommand(s.A, "g", "c")
	s.eventually(func() error {
		if listed := s.replica(s.B, "list"); !strings.Contains(listed, "has moved to c") {
			return fmt.Errorf("the replica's host says:\n%s", listed)
		}
		return nil
	})
	s.writeOn(s.C, 0, "write -P 7 1M 64k")
	s.replica(s.C, "add", "g", "b")
	s.replica(s.C, "sync", "g")
	s.expectDisks("the newest point", s.newestPointOn(s.B), s.disksOn(s.C))
	if sent := s.status(s.C).Jobs[0].SentBytes; sent > quietRound || len(s.points()) != 2 {
		t.Errorf("the round took %d bytes, and left %d points", sent, len(s.points()))
	}
}

// abortMoveAfter has a move of g deliver about so many bytes.
func (s *site) abortMoveAfter(bytes int64) control.Move {
	s.t.Helper()
	moved := make(chan []byte, 1)
	go func() {
		out, _ := s.A.Run("handoff", "move", "--json", "--bandwidth", "80 Mbit/s", "g", "b") // It is to fail.
		moved <- []byte(out)
	}()
	s.awaitJob(s.A, "far enough", func(job control.Job) bool { return job.Transfer != nil && job.Transfer.SentBytes > bytes })
	s.run(s.A, "handoff", "abort", "g")
	var moves []control.Move
	s.must(json.Unmarshal(<-moved, &moves))
	s.settled()
	return moves[0]
}

func TestAFailedMoveKeepsWhatItHasDelivered(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.configure(`cache_quota = "0 B"`)
	test := s.replicaCases()
	for _, isTracked := range []bool{false, true} {
		test(fmt.Sprint("tracked ", isTracked), func(s *site) {
			if isTracked {
				inFullSuiteOnly(s.t)
			}
			s.sh(s.A, `head -c 72M /dev/urandom >/run/noise; qemu-img convert -O qcow2 /run/noise "$1"; rm /run/noise`, replicatedQCOW2)
			s.start(s.A, bareSpec("g", lab.Disk{Path: replicatedQCOW2, Format: "qcow2"}), isTracked)
			want := s.disksNow()
			for _, bytes := range []int64{24 * mib, 16 * mib} {
				if said := fmt.Sprint(s.abortMoveAfter(bytes).Warnings); !strings.Contains(said, "handoff replica discard g") {
					s.t.Errorf("the move warns %s", said)
				}
			}
			s.restartDaemon(s.B, func() {})
			s.sh(s.B, `[ ! -e "$1" ]; handoff replica list | grep partial`, replicatedQCOW2)
			if sent := s.counting(func() { s.moveByCommand(s.A, "g", "b") }); sent > 42*mib {
				s.t.Errorf("the third try took %d bytes", sent)
			}
			s.awaitOwnImages(s.B)
			s.expectDisks("the guest's disks", s.disksOn(s.B), want)
			if left := slices.Concat(s.status(s.A).Replicas, s.status(s.B).Replicas); len(left) > 0 {
				s.t.Errorf("the move has left %+v", left)
			}
		})
	}
}

func TestADiskThatIsMostlyHolesIsNotMirrored(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.sh(s.A, `qemu-img create -q -f qcow2 -o preallocation=metadata "$1" 20G; qemu-io -c 'write -P 7 19G 1M' "$1"`, replicatedQCOW2)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: replicatedQCOW2, Format: "qcow2"}), false)
	s.writeOn(s.A, 0, "write -P 8 10G 64k")
	s.moveByReplica(s.A)
	s.must(g.Verify(s.B))
	s.awaitOwnImages(s.B)
	s.sh(s.B, `qemu-io -U -r -c 'read -P 7 19G 1M' -c 'read -P 8 10G 64k' -c 'read -P 0 15G 1M' "$1"`, replicatedQCOW2)
	if left := slices.Concat(s.status(s.A).Replicas, s.status(s.B).Replicas); len(left) > 0 {
		t.Errorf("the move has left %+v", left)
	}
	// The guest has never had a replica, so nothing may fence it.
	for _, h := range s.Hosts() {
		s.sh(h, `! grep -r generation /var/lib/handoff/guests`)
	}
}

func TestWhatAFailedMoveHasKeptGivesWayAndExpires(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.sh(s.B, `mount -t tmpfs -o size=90m tmpfs "$1"`, lab.Images)
	s.startOnOwnNoise("g", 64)
	s.abortMoveAfter(30 * mib)
	s.configureHost(s.B, `cache_expiry = "1s"`)
	s.sh(s.B, `handoff replica list | grep partial; sleep 1`)
	s.restartDaemon(s.B, func() {})
	s.eventually(func() error {
		_, err := s.B.Run("sh", "-c", `[ -z "$(find "$0" -type f)" ]`, lab.Images)
		return err
	})

	s.configureHost(s.B, ``)
	s.abortMoveAfter(30 * mib)
	s.sh(s.B, `handoff replica list | grep partial`)
	other := s.startOnOwnNoise("h", 70)
	s.migrate(s.A, "h", copyAll...)
	s.sameContent(other)
	if left := s.status(s.B).Replicas; len(left) > 0 {
		t.Errorf("there is still %+v", left)
	}
}
