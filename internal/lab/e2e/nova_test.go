//go:build product

package e2e

import (
	"fmt"
	"os"
	"testing"

	"handoff/internal/lab"
)

func TestProductNova(t *testing.T) {
	s := productSite(t)
	s.must(s.Link.Reshape(lab.Shape{Rate: 25 * lab.Mbit, RTT: wan.RTT}))
	const disk, base = "/var/lib/nova/instances/i/disk", "/var/lib/nova/instances/_base/image"
	script, err := os.ReadFile("testdata/nova_migrate.py")
	s.must(err)
	settings := s.contrib("openstack/nova.conf")
	nova := func(from *lab.Host, host, more string) (string, error) {
		// Nova makes an empty overlay at the destination first.
		s.sh(s.Other(from), `rm -rf "${1%/*}"; mkdir "${1%/*}"; qemu-img create -q -f qcow2 -b "$2" -F raw "$1"`, disk, base)
		s.sh(from, `printf '[libvirt]\n%s\n' "$1" >/run/more.conf`, more)
		return from.Run("python3", "-c", string(script), host, settings, "/run/more.conf")
	}
	for _, h := range s.Hosts() {
		s.systemImage(h, base)
	}
	s.sh(s.A, `mkdir "${1%/*}"; qemu-img create -q -f qcow2 -b "$2" -F raw "$1"`, disk, base)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: disk, Format: "qcow2", Cache: "none"}), false)

	for i, host := range []string{"b", s.A.Address} {
		from := s.Hosts()[i]
		said, err := nova(from, host, "")
		s.must(err)
		var progress, downtime int
		if _, err := fmt.Sscan(said, &progress, &downtime); err != nil || progress == 0 || downtime <= 500 {
			t.Errorf("Nova saw %q", said)
		}
		s.must(g.Verify(s.Other(from)))
		if s.state(from, "g") != "absent" {
			t.Errorf("the source has the guest %s", s.state(from, "g"))
		}
	}
	_, err = nova(s.A, "nowhere", "")
	s.mustFail(err, `unknown peer "nowhere"`)

	// Tunnelled, Nova asks for no disk to be copied. libvirt refuses that where it can tell.
	_, err = nova(s.A, "b", "live_migration_tunnelled = true")
	s.mustFail(err, "Unsafe migration")
	s.must(g.Verify(s.A))
}
