//go:build hosts

package hosts

import (
	"strings"

	"handoff/internal/lab/machine"
)

// Debian's SELinux policy denies these to every QEMU, which does without. As it starts, it asks for the processors,
// the overcommit setting and io_uring. As it ends, it looks for the name of the process that has signalled it.
const qemuSELinuxDenials = `comm="qemu-system-x86" (name="(possible|vm|[0-9]+)" dev="(sysfs|proc)"|anonclass=\[io_uring\])`

// It denies this to the libvirtd that takes a guest in any migration, as testStockMigrationIsDeniedToo shows.
const libvirtSELinuxDenial = `\{ sys_resource \} for +pid=[0-9]+ comm="rpc-libvirtd"`

func testStockMigrationIsDeniedToo(s *site) {
	count := func() string { return s.sh(s.B, `grep -acE "$2" "$1" || true`, auditLog, libvirtSELinuxDenial) }
	s.start(bare())
	before := count()
	s.sh(s.A, `virsh migrate --live g "qemu+ssh://$1/system?no_verify=1" "tcp://$1"`, s.B.Address)
	s.expect(s.B, "running", "virsh domstate g")
	if count() == before {
		s.t.Error("stock libvirt is not denied sys_resource, so that denial must not be overlooked")
	}
}

// withoutDenials fails the test if AppArmor or SELinux denies anything during do. A denial that libvirt or QEMU gets
// on Handoff's behalf need not name Handoff.
func (s *site) withoutDenials(do func()) {
	s.t.Helper()
	earlier := map[*machine.Machine]string{}
	for _, m := range s.Machines() {
		earlier[m] = s.denials(m)
	}
	do()
	for _, m := range s.Machines() {
		if added := strings.TrimPrefix(s.denials(m), earlier[m]); added != "" {
			s.t.Errorf("%s has denied:\n%s", m.Name, added)
		}
	}
}

func (s *site) denials(m *machine.Machine) string {
	s.t.Helper()
	const script = `
		test -s "$1"
		grep -aE 'apparmor="DENIED"|avc: *denied' "$1" | grep -avE -e "$2" -e "$3" -e "$4" -e "$5" || true`
	return s.sh(m, script, auditLog, helperDenials, qemuDenials, qemuSELinuxDenials, libvirtSELinuxDenial)
}
