//go:build hosts

package hosts

import "handoff/internal/lab/machine"

const daemonPID = "systemctl show --value -p MainPID handoff"

// expectNoServer checks that a guest that has gone left no mount, server or scope.
func (s *site) expectNoServer(m *machine.Machine) {
	s.t.Helper()
	s.eventually(m, `! { findmnt -t fuse.handoff; pgrep -x tracked-disk; systemctl list-units --all --no-legend 'handoff-disk-*'; } | grep . >&2`)
}

// One tracked guest lives through all that can happen to the service, as starting one takes minutes.
func testService(s *site) {
	s.upload(s.A, "HANDOFF_OLD_DEB", oldDeb)
	s.sh(s.A, `dpkg -i "$1"`, oldDeb)
	g := s.startTracked()
	s.step("Upgrade", func(s *site) { s.upgrade(g, s.A) })
	s.step("Tunnelled", func(s *site) {
		s.move(g, s.A, tunnelled)
		s.expectTracked(s.B)
		s.expectNoServer(s.A)
	})
	s.step("Restart", func(s *site) {
		s.sh(s.B, "systemctl restart handoff")
		s.expectUndisturbed(g, s.B)
	})
	s.step("Kill", func(s *site) { s.killService(g, s.B) })
	s.step("FailOften", func(s *site) { s.failOften(g, s.B) })
	s.step("Shutdown", func(s *site) { s.shutDownAndBoot(g, s.B) })
}

func (s *site) expectUndisturbed(g *machine.Guest, m *machine.Machine) {
	s.t.Helper()
	s.expectTracked(m)
	s.must(g.Verify(m))
}

// The earlier release's server goes on serving the guest, for the new daemon.
func (s *site) upgrade(g *machine.Guest, m *machine.Machine) {
	old := s.status(m).Release
	want := s.status(s.Other(m)).Release
	s.sh(m, `dpkg -i "$1"`, newDeb)
	if now := s.status(m).Release; now != want || now == old {
		s.t.Fatalf("the daemon went from release %s to %s, want %s", old, now, want)
	}
	s.expectUndisturbed(g, m)
}

// This signal goes to every process of the unit, whatever its KillMode.
func (s *site) killService(g *machine.Guest, m *machine.Machine) {
	killed := s.sh(m, daemonPID)
	s.sh(m, "systemctl kill -s KILL handoff")
	s.eventually(m, `[ "$(`+daemonPID+`)" != "$1" ]; handoff status`, killed)
	s.expectUndisturbed(g, m)
}

// By default systemd gives up after five starts in 10 s. These machines are too slow for that, so they get an hour.
func (s *site) failOften(g *machine.Guest, m *machine.Machine) {
	const settings = "/run/systemd/system.conf.d"
	s.sh(m, `mkdir -p "$1"; printf '%s\n' '[Manager]' DefaultStartLimitIntervalSec=1h >"$1/limit.conf"; systemctl daemon-reload`, settings)
	for range 7 {
		killed := s.sh(m, daemonPID)
		s.sh(m, "systemctl kill -s KILL handoff")
		s.eventually(m, `[ "$(`+daemonPID+`)" != "$1" ]; systemctl is-active handoff`, killed)
	}
	s.sh(m, `rm -r "$1"; systemctl daemon-reload`, settings)
	s.expectUndisturbed(g, m)
}

// libvirt saves the guest as the machine shuts down, and until then the guest needs its disk.
func (s *site) shutDownAndBoot(g *machine.Guest, m *machine.Machine) {
	// libvirt saves only a guest that has a stored definition.
	s.sh(m, `virsh define "$1"; printf '%s\n' ON_SHUTDOWN=suspend ON_BOOT=start >/etc/default/libvirt-guests`, g.XML)
	// Debian's units let libvirtd stop as soon as QEMU has ended, which is before the save is complete.
	s.sh(m, `mkdir -p "$1"; printf '%s\n' '[Unit]' 'After=libvirtd.service virtlogd.service' >"$1/order.conf"; systemctl daemon-reload`,
		"/etc/systemd/system/libvirt-guests.service.d")
	s.must(m.ShutDown())
	s.must(m.PowerOn())
	s.expectUndisturbed(g, m)
	// A server ignores SIGTERM, so systemd would wait for a scope that it tried to stop.
	s.expect(m, "", `journalctl -b -1 >/run/last-boot; grep -q 'Started handoff-disk-' /run/last-boot
		grep -E 'handoff.*(timed out|Killing)|Failed unmounting.*g\.img' /run/last-boot || true`)
}
