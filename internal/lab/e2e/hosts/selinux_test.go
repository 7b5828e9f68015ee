//go:build hosts

package hosts

import (
	"testing"

	"handoff/internal/lab"
	"handoff/internal/lab/machine"
)

// TestSELinux has Debian's policy, enforcing. The deb compiles and loads our module.
func TestSELinux(t *testing.T) {
	s := boot(t, machine.SELinux)
	s.onBoth(`test "$(getenforce)" = Enforcing; semodule -l | grep -x handoff`)
	s.onBoth("setsebool virt_use_fusefs on")
	s.test("Native", testNativeUnderSELinux)
	s.test("Tracked", testTrackedUnderSELinux)
	s.test("DaemonDown", testDaemonDown)
	s.test("Stock", testStockMigrationIsDeniedToo)
	s.test("Replica", testReplica)
	s.test("NoDenials", func(s *site) {
		for _, m := range s.Machines() {
			// Debian's policy also denies a few things to libvirt and systemd, with no Handoff about.
			s.expect(m, "", `grep -a 'avc: *denied' "$1" | grep -aE 'handoff|tracked-disk|fusefs_t' || true`, auditLog)
		}
	})
	s.test("HookDenied", testHookDenied)
}

func testNativeUnderSELinux(s *site) {
	s.makeImage(s.A, imagePath)
	s.start(bare(lab.Disk{Path: imagePath}))
	s.moveCopied(imagePath)
	s.expectWords(s.confinement(s.B), ":svirt_t:s0:c")
	s.expectWords(s.sh(s.B, `stat -c %C "$1"`, imagePath), ":svirt_image_t:s0:c")
}

func testTrackedUnderSELinux(s *site) {
	g := s.startTracked()
	s.move(g, s.A, tunnelled)
	s.expectTracked(s.B)
	s.expectNoServer(s.A)
	s.expectWords(s.confinement(s.B), ":svirt_t:s0:c")
	// The manual warns that a tracked disk lacks the categories that keep other guests from it.
	s.expect(s.B, "system_u:object_r:fusefs_t:s0", `stat -c %C "$1"`, imagePath)
}

func (s *site) startBareAndTracked() {
	s.t.Helper()
	s.makeImage(s.A, imagePath)
	s.define(s.A, bare(lab.Disk{Path: imagePath}))
	s.sh(s.A, "handoff track g; virsh start g")
}

// The hook then releases the disk itself, with no more rights than libvirt has.
func testDaemonDown(s *site) {
	s.startBareAndTracked()
	s.expectTracked(s.A)
	s.sh(s.A, "systemctl stop handoff")
	defer s.sh(s.A, "systemctl start handoff")
	s.sh(s.A, "virsh destroy g")
	s.expectNoServer(s.A)
	s.sh(s.A, "virsh start g")
}

// A socket with the wrong label stands for any policy that keeps libvirt from the daemon.
func testHookDenied(s *site) {
	const socket = "/run/handoff/control.sock"
	s.sh(s.A, `chcon -t var_run_t "$1"`, socket)
	defer s.sh(s.A, `restorecon "$1"`, socket)
	s.startBareAndTracked()
	s.expectNoServer(s.A)
	s.eventually(s.A, `journalctl -t handoff | grep 'starts untracked.*SELinux'`)
}
