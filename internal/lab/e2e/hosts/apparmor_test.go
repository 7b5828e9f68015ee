//go:build hosts

package hosts

import (
	"testing"

	"handoff/internal/lab"
	"handoff/internal/lab/machine"
)

// TestAppArmor has Debian as it comes, and so holds every case that is not about SELinux.
func TestAppArmor(t *testing.T) {
	s := boot(t, machine.AppArmor)
	s.test("README", testREADME)
	s.test("Service", testService)
	s.test("NFS", testNFS)
	s.test("ISCSI", testISCSI)
	s.test("LVM", testLVM)
	s.test("PowerLoss", testPowerLoss)
	s.test("Replica", testReplica)
	s.test("NoDenials", testNoDenials)
}

const (
	auditLog = "/var/log/audit/audit.log"

	// Debian's profiles deny these two to libvirt's own programs, which do without. Its helper tries to
	// become QEMU's user to read an image on squashed NFS, and QEMU asks for a block device's limits.
	helperDenials = `profile="virt-aa-helper".*("/etc/(nsswitch.conf|passwd)"|"setgid")`
	qemuDenials   = `name="/sys/devices/.*/queue/.*comm="qemu-system`
)

func testNoDenials(s *site) {
	for _, m := range s.Machines() {
		// This shows that AppArmor's messages do reach the log.
		s.sh(m, `grep -q 'apparmor="STATUS"' "$1"`, auditLog)
		s.expect(m, "", `grep -a 'apparmor="DENIED"' "$1" | grep -avE -e "$2" -e "$3" || true`, auditLog, helperDenials, qemuDenials)
	}
}

// The README's own commands move a guest, which is then under KVM and confined.
func testREADME(s *site) {
	s.makeImage(s.A, imagePath)
	g := s.start(checking(lab.Disk{Path: imagePath}))
	_, move := s.readme()
	s.typeIn(s.A, move)
	s.must(g.Verify(s.B))
	s.settled()
	s.expectWords(s.confinement(s.B), "libvirt-", "(enforce)")
	s.expectWords(s.sh(s.B, `ls -l "/proc/$(cat /run/libvirt/qemu/g.pid)/fd"`), "kvm-vcpu")
}
