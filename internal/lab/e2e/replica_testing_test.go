package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"handoff/internal/lab"
)

// inTestCopy runs commands of qemu-io on the first disk of g-test, through its device.
func (s *site) inTestCopy(commands ...string) {
	s.t.Helper()
	for _, command := range commands {
		s.virsh(s.B, "qemu-monitor-command", "--hmp", "g-test",
			fmt.Sprintf(`qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend "%s"`, command))
	}
	s.sh(s.B, `[ -f "$1" ]; ! grep -E 'verification failed|(read|write) failed' "$1"`, "/var/log/libvirt/qemu/g-test.log")
}

func (s *site) awaitNoTestCopy() {
	s.t.Helper()
	s.eventually(func() error {
		left := s.sh(s.B, `{ virsh -q list --all; virsh -q net-list --all; virsh -q secret-list; handoff replica list; } | grep test || true
			find "$1"/handoff-tests /var/lib/libvirt/swtpm -mindepth 1 2>/dev/null || true`, lab.Images)
		if left != "" {
			return fmt.Errorf("the test has left %s", left)
		}
		return nil
	})
}

func TestACopyRunsOnAPointWhileRoundsGoOn(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startWithTwoDisks(false)
	for _, h := range s.Hosts() {
		s.sh(h, `ip link add production type bridge; ip link set production up`)
	}
	s.sh(s.A, `virsh attach-interface g bridge production --model virtio --config --live`)
	s.writeInGuest(0, "write -P 1 0 64k")
	s.addReplica("--keep", "2", "--exclude", "vdb")
	first, want := s.newestPoint(), s.contentOf(s.newestPoint())
	time.Sleep(time.Second) // An operator names a point to the second.
	s.writeInGuest(0, "write -P 2 0 64k")
	s.replica(s.A, "sync", "g")

	said := s.replica(s.B, "test", "g", "--at", first.Time.Format(time.RFC3339))
	if !strings.Contains(said, "lacks the guest's disk vdb") {
		t.Errorf("the command says:\n%s", said)
	}
	s.sh(s.B, `virsh domiflist g-test | grep 'network *handoff-test'; ! virsh domuuid g-test | grep -F "$1"`,
		strings.TrimSpace(s.virsh(s.A, "domuuid", "g")))
	s.inTestCopy("read -P 1 0 64k", "write -P 9 64k 64k", "flush")
	s.replicaFails(s.B, "--end", "test", "g")
	s.replicaFails(s.B, "--end", "discard", "g", "--force")
	if checked := s.sh(s.A, `handoff check g b 2>&1 || true`); !strings.Contains(checked, "replica test g --end") {
		t.Errorf("the check of a move says:\n%s", checked)
	}

	for pattern := 3; pattern < 6; pattern++ {
		s.writeInGuest(0, fmt.Sprintf("write -P %d 0 64k", pattern))
		s.replica(s.A, "sync", "g")
	}
	s.inTestCopy("read -P 1 0 64k", "read -P 9 64k 64k")
	if points := s.points(); len(points) != 3 || s.status(s.B).Replicas[0].Problem != "" {
		t.Errorf("beside the tested point, the replica should keep two: %+v", s.status(s.B).Replicas)
	}
	s.expectPoint(s.points()[0], want)
	s.replica(s.B, "test", "g", "--end")
	s.awaitNoTestCopy()
	s.replica(s.A, "sync", "g")
	if points := s.points(); len(points) != 2 || points[0].IsSuspect {
		t.Errorf("after the test, the points are %+v", points)
	}

	// As after a reboot, the daemon finds the domain gone.
	s.replica(s.B, "test", "g")
	s.inTestCopy("read -P 5 0 64k")
	s.restartDaemon(s.B, func() { s.virsh(s.B, "destroy", "g-test") })
	s.awaitNoTestCopy()
}

func TestCopiesOfOtherGuests(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{}).replicaCases()

	test("it boots over a template, and touches none of the guest's ports", func(s *site) {
		for _, h := range s.Hosts() {
			s.systemImage(h, replicasTemplate)
		}
		s.sh(s.A, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1"`, replicatedQCOW2, replicasTemplate)
		s.start(s.A, smallSpec("g", lab.Disk{Path: replicatedQCOW2, Format: "qcow2"}), false)
		s.addReplica()
		s.virsh(s.A, "suspend", "g")
		s.replica(s.B, "test", "g")
		s.sh(s.B, `virsh dumpxml g-test >/run/test.xml; ! grep -e udp -e 'console-.*log' /run/test.xml`)
		s.eventually(func() error { // Only its workload writes.
			_, err := s.B.Run("sh", "-c", `virsh domblkstat g-test vda | grep -E 'wr_bytes [1-9]'`)
			return err
		})
		s.replica(s.B, "test", "g", "--end")
		s.awaitNoTestCopy()
		s.replica(s.A, "verify", "g")
	})

	test("UEFI and a TPM", func(s *site) {
		s.sh(s.A, `truncate -s 8M "$1"`, replicatedRaw)
		spec := bareSpec("g", lab.Disk{Path: replicatedRaw})
		spec.Edit = merge(s.t, withFirmwareAndTPM)
		s.start(s.A, spec, false)
		s.virsh(s.A, "suspend", "g")
		s.sh(s.A, `echo mark >/var/lib/libvirt/swtpm/$(virsh domuuid g | head -1)/tpm2/mark
			printf mark | dd of="$(echo /var/lib/libvirt/qemu/nvram/g_VARS.*)" bs=1 seek=200000 conv=notrunc status=none`)
		s.addReplica()
		s.replica(s.B, "test", "g")
		s.sh(s.B, `id=$(virsh domuuid g-test | head -1); grep mark /var/lib/libvirt/swtpm/$id/tpm2/mark
			virsh dumpxml g-test | grep "$1/handoff-tests/$id/nvram"; grep -c mark "$1/handoff-tests/$id/nvram"`, lab.Images)
		s.replica(s.B, "test", "g", "--end")
		s.awaitNoTestCopy()
	})

	test("an encrypted disk", func(s *site) {
		s.defineSecret(s.A)
		s.makeEncrypted(s.A, diskPath, "qcow2")
		s.startWithDisk("file", "qcow2", fileSource+encryption, false)
		s.addReplica()
		s.replica(s.B, "test", "g")
		s.inTestCopy("read -P 0x5a 0 1M", "write -P 0x5a 2M 1M", "flush")
		s.must(s.storesNoPlainText())
		s.replica(s.B, "test", "g", "--end")
		s.awaitNoTestCopy()
	})

	test("a network of that name with a way out", func(s *site) {
		s.startWithTwoDisks(false)
		s.sh(s.A, `ip link add production type bridge; virsh attach-interface g bridge production --model virtio --config`)
		s.addReplica()
		s.sh(s.B, `echo "<network><name>handoff-test</name><forward mode='bridge'/><bridge name='out'/></network>" >/run/net.xml
			virsh net-define /run/net.xml`)
		s.replicaFails(s.B, "is not isolated", "test", "g")
		s.virsh(s.B, "net-undefine", "handoff-test")
		s.awaitNoTestCopy()
	})
}

func TestTheDoctorSaysWhetherAReplicasGuestCouldStart(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.startWithTwoDisks(false)
	s.addReplica()
	expect := func(words ...string) {
		t.Helper()
		s.replica(s.A, "sync", "g")
		said := s.sh(s.B, `handoff doctor 2>&1 | grep -A1 ' recovery '`)
		for _, word := range words {
			if !strings.Contains(said, word) {
				t.Errorf("the doctor does not say %q:\n%s", word, said)
			}
		}
	}
	expect("finds here")
	s.sh(s.A, `virsh attach-interface g bridge east --model virtio --config; virsh setmaxmem g 1T --config`)
	expect("could not start here", `the bridge "east"`, "1.0 TiB of memory")
	s.sh(s.B, `ip link add west type bridge`)
	s.sh(s.A, `handoff peer map b --network east=west; virsh setmaxmem g 16M --config`)
	expect("finds here")
	s.sh(s.A, `handoff replica remove g; handoff replica add g b --exclude vdb`)
	expect("disk vdb is not replicated")
}
