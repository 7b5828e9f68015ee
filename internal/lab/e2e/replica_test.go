package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

const (
	replicatedQCOW2 = lab.Images + "/first.qcow2"
	replicatedRaw   = lab.Images + "/second.img"
	// quietRound is ample for the greeting, the hashes and the definition of a round with next to no change.
	quietRound = 100_000
)

// startWithTwoDisks starts a guest without an operating system, whose disks have 8 MiB of noise each.
func (s *site) startWithTwoDisks(track bool) {
	s.t.Helper()
	s.sh(s.A, `head -c 8M /dev/urandom >"$2"; qemu-img convert -O qcow2 "$2" "$1"; qemu-img resize -q "$1" 64M
		head -c 8M /dev/urandom >"$2"; truncate -s 32M "$2"`, replicatedQCOW2, replicatedRaw)
	s.start(s.A, bareSpec("g", lab.Disk{Path: replicatedQCOW2, Format: "qcow2"}, lab.Disk{Path: replicatedRaw}), track)
}

// writeInGuest goes through the guest's own device, by the number of its disk.
func (s *site) writeInGuest(disk int, command string) {
	s.t.Helper()
	s.writeOn(s.A, disk, command)
}

func (s *site) replica(h *lab.Host, arguments ...string) string {
	s.t.Helper()
	return s.run(h, "handoff", append([]string{"replica"}, arguments...)...)
}

func (s *site) replicaFails(h *lab.Host, words string, arguments ...string) {
	s.t.Helper()
	_, err := h.Run("handoff", append([]string{"replica"}, arguments...)...)
	s.mustFail(err, words)
}

func (s *site) addReplica(flags ...string) {
	s.t.Helper()
	s.replica(s.A, append([]string{"add", "g", "b", "--every", "1h"}, flags...)...)
	s.replica(s.A, "sync", "g")
}

func (s *site) points() (points []control.RecoveryPoint) {
	s.t.Helper()
	s.must(json.Unmarshal([]byte(s.replica(s.B, "points", "g", "--json")), &points))
	return points
}

func (s *site) newestPoint() control.RecoveryPoint {
	s.t.Helper()
	points := s.points()
	if len(points) == 0 {
		s.t.Fatal("the replica has no point")
	}
	return points[len(points)-1]
}

// disksNow has a digest for each of the guest's disks, by its target.
func (s *site) disksNow() map[string]string {
	s.t.Helper()
	return s.disksOn(s.A)
}

// contentOf also checks the point's images.
func (s *site) contentOf(point control.RecoveryPoint) map[string]string {
	s.t.Helper()
	digests := map[string]string{}
	for target, path := range point.Disks {
		s.sh(s.B, `qemu-img check -qU "$1" || [ $? = 3 ]`, path) // A kill may leak clusters, which harms nothing.
		digests[target] = s.flatDigest(s.B, path)
	}
	return digests
}

func (s *site) expectPoint(point control.RecoveryPoint, want map[string]string) {
	s.t.Helper()
	if got := s.contentOf(point); fmt.Sprint(got) != fmt.Sprint(want) {
		s.t.Fatalf("the point of %s has %v, want %v", point.Time, got, want)
	}
}

// syncWithin makes a point that equals the guest, for at most so many bytes on the link.
func (s *site) syncWithin(bytes int64) {
	s.t.Helper()
	if sent := s.counting(func() { s.replica(s.A, "sync", "g") }); sent > bytes {
		s.t.Errorf("the round took %d bytes, want at most %d", sent, bytes)
	}
	s.expectPoint(s.newestPoint(), s.disksNow())
}

// killInRound begins a round, and returns once a daemon has been killed at one of its steps.
func (s *site) killInRound(victim *lab.Host, step fault.Point) {
	s.t.Helper()
	killed := make(chan error, 1)
	disarm := s.trap(step, func() error {
		killed <- victim.Stop("handoff", syscall.SIGKILL)
		return nil
	})
	s.replica(s.A, "resume", "g")
	s.must(s.outcome(killed))
	disarm()
}

func (s *site) expectNoTraceInQEMU(h *lab.Host) {
	s.t.Helper()
	s.sh(h, `virsh domjobinfo g | grep -q 'None'; [ -z "$(find /var/lib/libvirt/qemu -name '*.scratch')" ]
		virsh qemu-monitor-command g '{"execute": "query-named-block-nodes"}' >/run/nodes
		! grep -o 'handoff-replica-[a-z0-9]*' /run/nodes`)
}

func (s *site) replicaCases() func(name string, run func(s *site)) {
	test := s.cases()
	return func(name string, run func(s *site)) {
		test(name, func(s *site) {
			for _, h := range s.Hosts() {
				defer s.sh(h, `handoff replica discard g --force || true`)
			}
			for _, h := range s.Hosts() {
				defer s.sh(h, `handoff replica remove g || true; handoff untrack g || true`)
			}
			run(s)
		})
	}
}

func TestReplicaFollowsItsGuest(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startWithTwoDisks(false)
	s.addReplica("--keep", "3")
	first := s.disksNow()
	s.expectPoint(s.newestPoint(), first)
	s.syncWithin(quietRound)

	s.writeInGuest(0, "write -P 1 1M 300k")
	s.writeInGuest(1, "write -z 2M 1M")
	s.syncWithin(quietRound)
	points := s.points()
	if len(points) != 2 {
		t.Fatalf("one change has left %d points", len(points))
	}
	s.expectPoint(points[0], first)

	s.restartDaemon(s.A, func() { s.writeInGuest(0, "write -P 2 20M 64k") })
	s.syncWithin(quietRound)
	s.virsh(s.A, "blockresize", "g", "vda", "96M")
	s.writeInGuest(0, "write -P 3 90M 64k")
	s.syncWithin(quietRound)
	s.virsh(s.A, "snapshot-create-as", "g", "--disk-only", "--no-metadata")
	s.writeInGuest(1, "write -P 4 3M 64k")
	s.syncWithin(quietRound)
	before := s.disksNow()

	s.writeInGuest(0, "write -P 5 5M 4k")
	s.virsh(s.A, "destroy", "g")
	s.syncWithin(quietRound)
	s.virsh(s.A, "start", "g")
	s.sh(s.A, `head -c 1M /dev/urandom >"$1"; virsh attach-disk g "$1" vdc`, lab.Images+"/third.img")
	s.syncWithin(mib + 2*quietRound)
	if points = s.points(); len(points) != 3 {
		t.Fatalf("%d points are kept, want 3", len(points))
	}
	s.expectPoint(points[0], before)
	s.replica(s.A, "verify", "g")

	s.replicaFails(s.B, "last copy", "discard", "g")
	_, err := s.A.Run("handoff", "abort", "g")
	s.mustFail(err, "handoff replica pause")
	s.replica(s.A, "remove", "g")
	s.expectNoTraceInQEMU(s.A)
	s.expectPoint(s.newestPoint(), s.disksNow())
	s.replica(s.B, "discard", "g")
	s.sh(s.B, `[ -z "$(find "$1"/handoff-replicas /var/lib/handoff/replicas -mindepth 1)" ]`, lab.Images)
}

func TestReplicaSurvivesAKillAtEachStep(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.startWithTwoDisks(false)
	s.addReplica("--keep", "2")
	s.writeInGuest(0, "write -P 99 40M 4k")
	s.syncWithin(quietRound)
	pattern := 0
	steps := []fault.Point{fault.BackupBegun, fault.Spooled, fault.Kept, fault.Synced, fault.Recorded, fault.Merged}
	for _, point := range steps {
		for _, victim := range s.Hosts() {
			before := s.disksNow()
			pattern++
			s.writeInGuest(0, fmt.Sprintf("write -P %d %dk 100k", pattern, 36*pattern))
			s.writeInGuest(1, fmt.Sprintf("write -P %d %dk 4k", pattern, 36*pattern))
			s.killInRound(victim, point)
			s.must(victim.StartDaemon())
			s.eventually(func() error {
				_, err := s.A.Run("handoff", "replica", "sync", "g")
				return err
			})
			points := s.points()
			if len(points) != 2 {
				t.Fatalf("after a kill of %s at %s there are %d points", victim.Name, point, len(points))
			}
			s.expectPoint(points[0], before)
			s.expectPoint(points[1], s.disksNow())
		}
	}
	s.replica(s.A, "remove", "g")
	s.expectNoTraceInQEMU(s.A)
}

func TestReplicasAndTheirSurroundings(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{}).replicaCases()

	test("a point is one instant", func(s *site) {
		s.startWithTwoDisks(true)
		s.writeInGuest(0, "write -P 1 0 4k")
		s.writeInGuest(1, "write -P 1 0 4k")
		s.addReplica()
		want := s.disksNow()
		disarm := s.trap(fault.BackupBegun, func() error {
			_, err := s.A.Run("sh", "-ec", `for disk in 0 1; do virsh qemu-monitor-command --hmp g \
				"qemu-io -d /machine/peripheral/virtio-disk$disk/virtio-backend \"write -P 2 0 4k\""; done`)
			return err
		})
		s.replica(s.A, "sync", "g")
		disarm()
		s.expectPoint(s.newestPoint(), want)
		s.writeInGuest(0, "flush")
		s.syncWithin(quietRound)
		if fmt.Sprint(want) == fmt.Sprint(s.disksNow()) {
			s.t.Error("the guest has not written during the round")
		}
	})

	test("a seed and an exclusion", func(s *site) {
		s.startWithTwoDisks(false)
		seed := lab.Images + "/carried.qcow2"
		s.sh(s.A, `cp "$1" "$2/carried"`, replicatedQCOW2, s.Dir)
		s.sh(s.B, `mv "$2/carried" "$1"`, seed, s.Dir)
		s.writeInGuest(0, "write -P 7 1M 64k")
		s.replicaFails(s.A, "which disk", "add", "g", "b", "--seed", seed)
		s.replicaFails(s.A, "outside the directories", "add", "g", "b", "--seed", "vda=/etc/passwd")
		s.replicaFails(s.A, `no disk "vdx"`, "add", "g", "b", "--exclude", "vdx")
		if sent := s.counting(func() { s.addReplica("--seed", seed, "--exclude", "vdb") }); sent > 2*quietRound {
			s.t.Errorf("the first copy took %d bytes", sent)
		}
		s.expectPoint(s.newestPoint(), map[string]string{"vda": s.disksNow()["vda"]})
		s.replicaFails(s.A, "already", "add", "g", "b")
	})

	test("a block device, UEFI and a TPM", func(s *site) {
		s.attachVolume(s.A)
		s.fillDevice(s.A)
		spec := bareSpec("g", lab.Disk{Path: devicePath, Block: true, Cache: "none"})
		spec.Edit = merge(s.t, withFirmwareAndTPM)
		s.start(s.A, spec, false)
		s.virsh(s.A, "suspend", "g") // Its firmware would go on writing its variables.
		s.addReplica()
		s.writeInGuest(0, "write -P 7 1M 64k")
		s.syncWithin(quietRound)
		files := s.newestPoint().Files
		nvram := s.sh(s.A, `cat /var/lib/libvirt/qemu/nvram/g_VARS.* | cksum`)
		if got := s.sh(s.B, `cksum <"$1"`, files["nvram"]); got != nvram || files["tpm/tpm2/tpm2-00.permall"] == "" {
			s.t.Errorf("the point has %v, and NVRAM of %s, want %s", files, got, nvram)
		}
		s.sh(s.B, `grep -q '<name>g</name>' "$1"`, files["domain.xml"])
	})

	test("other programs' backups and snapshots", func(s *site) {
		s.startWithTwoDisks(false)
		s.virsh(s.A, "detach-disk", "g", "vdb", "--config")
		s.sh(s.A, `virsh destroy g; virsh start g`)
		s.addReplica()
		s.virsh(s.A, "snapshot-create-as", "g", "then")
		want := s.disksNow()
		s.writeInGuest(0, "write -P 7 1M 64k")
		s.syncWithin(quietRound)
		s.virsh(s.A, "snapshot-revert", "g", "then")
		s.syncWithin(quietRound)
		s.expectPoint(s.newestPoint(), want)

		s.sh(s.A, `echo "<domainbackup mode='pull'><server transport='unix' socket='/var/lib/libvirt/qemu/other.sock'/>
			</domainbackup>" >/run/backup.xml; virsh backup-begin g /run/backup.xml`)
		s.replicaFails(s.A, "backed up", "sync", "g")
		s.virsh(s.A, "domjobabort", "g")
		s.sh(s.A, `virsh snapshot-delete g then --metadata`)
		s.eventually(func() error {
			_, err := s.A.Run("handoff", "replica", "sync", "g")
			return err
		})
		s.virsh(s.A, "managedsave", "g")
		s.syncWithin(quietRound)
		s.sh(s.A, `virsh managedsave-remove g; virsh undefine g`)
		s.replicaFails(s.A, "not defined", "sync", "g")
		s.expectPoint(s.newestPoint(), want)
	})

	test("a daemon that stops, or dies, during a backup", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		hasNoJob := func() error {
			_, err := s.A.Run("sh", "-c", `virsh domjobinfo g | grep None`)
			return err
		}
		stopped := make(chan error, 1)
		disarm := s.trap(fault.BackupBegun, func() error {
			go func() { stopped <- s.A.Stop("handoff", syscall.SIGTERM) }()
			time.Sleep(time.Second) // The daemon would be gone by now, if it did not wait for its round.
			return nil
		})
		s.replica(s.A, "resume", "g")
		s.must(s.outcome(stopped))
		disarm()
		s.must(hasNoJob())

		// Its job has gone too, as when it dies during `replica remove`.
		disarm = s.trap(fault.BackupBegun, func() error {
			stopped <- s.A.Stop("handoff", syscall.SIGKILL)
			return nil
		})
		s.must(s.A.Spawn("handoff", "handoff", "daemon"))
		s.must(s.outcome(stopped))
		disarm()
		s.mustFail(hasNoJob())
		s.sh(s.A, `rm /var/lib/handoff/jobs/*`)
		s.must(s.A.StartDaemon())
		s.eventually(hasNoJob)
	})

	test("a source that has fallen silent", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		const script = "/etc/handoff/events.d/note"
		s.installScript(s.B, script, `echo "$*" >>/run/replica-events`)
		defer s.sh(s.B, `rm "$1"`, script)
		awaitEvent := func(line string) {
			s.eventually(func() error {
				_, err := s.B.Run("grep", "-x", line, "/run/replica-events")
				return err
			})
		}
		s.awaitCheckSince(time.Time{}) // It writes the record too.
		s.sh(s.B, `sed -i -E 's/("confirmed": *")[0-9]{4}/\12001/' /var/lib/handoff/replicas/*.json`)
		awaitEvent("g late destination a")
		s.sh(s.B, `handoff doctor | grep 'problem  *replica.*"late"'`)
		s.replica(s.A, "sync", "g")
		awaitEvent("g current destination a")
	})

	test("a move during a round", func(s *site) {
		s.startWithTwoDisks(false)
		s.addReplica()
		want := s.disksNow()
		begun := make(chan struct{})
		disarm := s.trap(fault.BackupBegun, func() error {
			close(begun)
			time.Sleep(3 * time.Second) // The move begins meanwhile.
			return nil
		})
		s.replica(s.A, "resume", "g")
		<-begun
		s.run(s.A, "handoff", "move", "g", "b")
		disarm()
		s.sh(s.A, `[ -f /var/log/libvirtd.log ]; ! grep 'cannot acquire state change lock' /var/log/libvirtd.log`)
		s.expectStates("absent", "running")
		s.awaitOwnImages(s.B)
		s.expectDisks("the guest's disks", s.disksOn(s.B), want)
		s.awaitReplicaOf(s.B)
	})
}

func TestAFullDiskStopsRoundsAndKeepsThePoints(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.sh(s.B, `mount -t tmpfs -o size=64m tmpfs "$1"; head -c 50M /dev/zero >"$1"/filler`, lab.Images)
	s.startWithTwoDisks(false)
	s.replicaFails(s.A, "no room", "add", "g", "b")
	s.sh(s.B, `rm "$1"/filler`, lab.Images)
	s.addReplica()
	want := s.disksNow()
	s.sh(s.B, `head -c 36M /dev/zero >"$1"/filler`, lab.Images)
	s.writeInGuest(0, "write -P 7 20M 16M")
	s.replicaFails(s.A, "no room", "sync", "g")
	s.expectPoint(s.newestPoint(), want)
	if listed := s.replica(s.B, "list"); !strings.Contains(listed, "no room") {
		t.Errorf("the replica's host says:\n%s", listed)
	}
	s.sh(s.B, `rm "$1"/filler`, lab.Images)
	s.syncWithin(2 * quietRound)
}
