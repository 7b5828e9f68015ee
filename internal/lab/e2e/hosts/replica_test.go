//go:build hosts

package hosts

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"handoff/internal/control"
	"handoff/internal/lab"
	"handoff/internal/lab/machine"
)

// These are vda and vdb.
var replicatedDisks = []lab.Disk{
	{Path: lab.Images + "/first.qcow2", Format: "qcow2"},
	{Path: lab.Images + "/second.img", Format: "raw"},
}

// One replica lives through all the steps. Each begins with the guest running on A, and the replica equal to it.
func testReplica(s *site) {
	s.startReplicatedGuest()
	s.withoutDenials(func() {
		s.sh(s.A, "handoff replica add g b --every 1h --keep 2")
		s.syncReplica()
		s.step("Rounds", testRounds)
	})
	s.step("PowerLossAfterARound", testPowerLossAfterARound)
	s.step("PowerLossAtTheReplica", func(s *site) { s.cutPowerDuringARound(s.B) })
	s.step("PowerLossAtTheSource", func(s *site) { s.cutPowerDuringARound(s.A) })
	s.step("Moves", testMovesByReplica)
	s.step("Promotion", testPromotion)
}

func (s *site) startReplicatedGuest() {
	s.t.Helper()
	first, second := replicatedDisks[0].Path, replicatedDisks[1].Path
	s.t.Cleanup(func() {
		s.onBoth(`handoff replica remove g || true`)
		s.onBoth(`handoff replica list | sed -nE 's/.* kept as ([0-9a-f]+).*/\1/p' | xargs -rn1 handoff replica discard`)
		s.onBoth(`handoff replica discard g --force || true; rm -f "$@"`, first, second)
	})
	s.makeImage(s.A, second)
	s.sh(s.A, `qemu-img convert -O qcow2 "$2" "$1"`, first, second)
	s.fill(s.A, second, dataMiB)
	s.start(bare(replicatedDisks...))
	s.expectConfined(s.A)
	// The machines' own setup must outlast the cuts. Nothing of the replica exists yet.
	s.onBoth("sync")
}

func (s *site) expectConfined(m *machine.Machine) {
	s.t.Helper()
	label := s.confinement(m)
	if !strings.Contains(label, "(enforce)") && !strings.Contains(label, ":svirt_t:") {
		s.t.Fatalf("the guest's QEMU on %s has the label %q", m.Name, label)
	}
}

// writeNoise overwrites the start of each disk through the guest's own device. It returns the disks' new content.
func (s *site) writeNoise(m *machine.Machine, sizeMiB int) string {
	s.t.Helper()
	// A confined QEMU may read a file in its own directory.
	const script = `
		noise=/var/lib/libvirt/qemu/domain-$(virsh domid g)-g/noise
		for disk in 0 1; do
			device=/machine/peripheral/virtio-disk$disk/virtio-backend
			head -c "$1"M /dev/urandom >"$noise"
			virsh qemu-monitor-command --hmp g "qemu-io -d $device \"write -s $noise 0 $1M\""
			virsh qemu-monitor-command --hmp g "qemu-io -d $device flush"
		done
		rm "$noise"`
	before := s.disksOn(m)
	s.sh(m, script, fmt.Sprint(sizeMiB))
	after := s.disksOn(m)
	if after == before {
		s.t.Fatalf("the guest has not written:\n%s", s.sh(m, "tail /var/log/libvirt/qemu/g.log"))
	}
	return after
}

// contentOf has a line for each image, with the digest of what a guest would read from it.
func (s *site) contentOf(m *machine.Machine, images ...string) string {
	s.t.Helper()
	return s.sh(m, `for image; do qemu-img convert -U -O raw "$image" /run/flat; cksum </run/flat; done; rm /run/flat`,
		images...)
}

func (s *site) disksOn(m *machine.Machine) string {
	s.t.Helper()
	return s.contentOf(m, replicatedDisks[0].Path, replicatedDisks[1].Path)
}

func (s *site) expectNewestPoint(want string) {
	s.t.Helper()
	var points []control.RecoveryPoint
	s.must(json.Unmarshal([]byte(s.sh(s.B, "handoff replica points g --json")), &points))
	if len(points) == 0 {
		s.t.Fatal("the replica has no point")
	}
	newest := points[len(points)-1]
	if got := s.contentOf(s.B, newest.Disks["vda"], newest.Disks["vdb"]); got != want || newest.IsSuspect {
		s.t.Fatalf("the newest point is %+v, and has\n%s\nwant\n%s", newest, got, want)
	}
	s.sh(s.B, `grep -q '<name>g</name>' "$1"`, newest.Files["domain.xml"])
}

func (s *site) syncReplica() {
	s.t.Helper()
	s.sh(s.A, "handoff replica sync g")
	s.expectNewestPoint(s.disksOn(s.A))
}

// The third point makes the replica's host merge two layers.
func testRounds(s *site) {
	s.writeNoise(s.A, 1)
	s.syncReplica()
	s.writeNoise(s.A, 1)
	s.sh(s.A, "virsh destroy g")
	s.syncReplica()
	s.sh(s.A, "virsh start g; handoff replica verify g")
}

// Both machines lose power as soon as the point has been reported.
func testPowerLossAfterARound(s *site) {
	reported := s.writeNoise(s.A, 1)
	s.sh(s.A, "handoff replica sync g")
	s.cutPowerAndExpect(reported, s.A, s.B)
}

func (s *site) cutPowerDuringARound(victim *machine.Machine) {
	reported := s.disksOn(s.A)
	s.writeNoise(s.A, dataMiB)
	s.must(s.Link.Reshape(lab.Shape{Rate: 4 * lab.Mbit, RTT: 10 * time.Millisecond}))
	before := s.linkBytes()
	s.sh(s.A, "handoff replica resume g")
	// By then one disk's changes have crossed, and most of the other's have not. So there can be no new point.
	const enough = (dataMiB + 1) * mib
	s.must(lab.Await(settleLimit, func() error {
		if sent := s.linkBytes() - before; sent < enough {
			return fmt.Errorf("the round has sent %d bytes", sent)
		}
		return nil
	}))
	s.cutPowerAndExpect(reported, victim)
}

// cutPowerAndExpect looks at the newest point while the link is down, since a new round would hide a loss.
func (s *site) cutPowerAndExpect(reported string, victims ...*machine.Machine) {
	s.t.Helper()
	onVictims := func(do func(*machine.Machine) error) error {
		return s.Each(func(m *machine.Machine) error {
			if !slices.Contains(victims, m) {
				return nil
			}
			return do(m)
		})
	}
	s.Link.SetDown(true)
	s.must(onVictims((*machine.Machine).CutPower))
	s.must(onVictims((*machine.Machine).PowerOn))
	s.expectNewestPoint(reported)

	if slices.Contains(victims, s.A) {
		s.sh(s.A, "virsh start g")
	}
	s.must(s.Link.Reshape(lab.Shape{}))
	// The round that the cut broke may be the first to end.
	s.eventually(s.A, "handoff replica sync g")
	s.expectNewestPoint(s.disksOn(s.A))
}
