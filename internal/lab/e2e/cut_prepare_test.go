package e2e

import (
	"os"
	"syscall"
	"testing"

	"handoff/internal/lab"
)

// libvirt keeps the QEMU of a tunnelled Prepare for good, if the connection closes before Prepare returns.
func TestTunnelledPrepareThatIsCutShort(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startOnSystemImage(true)
	const stall = `cat >/dev/null
		[ $2 = start ] && [ -e /run/stall ] || exit 0
		touch /run/stalled
		timeout 300 sh -c 'while [ -e /run/stall ]; do sleep 0.1; done'`
	s.installScript(s.B, "/etc/libvirt/hooks/qemu.d/stall", stall)
	s.sh(s.B, `kill -HUP "$(cat /run/libvirtd.lab-pid)"`)

	abort := func() { s.run(s.A, "handoff", "abort", "g") }
	restart := func() {
		s.must(s.B.Stop("handoff", syscall.SIGKILL))
		s.must(s.B.StartDaemon())
	}
	for _, cut := range []func(){abort, restart} {
		s.sh(s.B, "rm -f /run/stalled; touch /run/stall")
		result := s.migrateInBackground(s.A, "g", tunnelled...)
		s.eventually(func() error {
			_, err := os.Stat(s.B.Path("/run/stalled"))
			return err
		})
		cut()
		s.mustFail(s.outcome(result))
		s.run(s.B, "rm", "/run/stall")
		s.settled()
		if here, there := s.state(s.A, "g"), s.state(s.B, "g"); here != "running" || there != "absent" {
			t.Fatalf("the guest is %s at the source and %s at the destination", here, there)
		}
	}
	s.migrate(s.A, "g", tunnelled...)
}
