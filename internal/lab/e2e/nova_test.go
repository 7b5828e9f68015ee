//go:build product

package e2e

import (
	"fmt"
	"maps"
	"os"
	"testing"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

const (
	instanceUUID = "6f1c7a52-3d0e-4b8a-9c41-5e2f8d7b0a13"
	instanceDir  = "/var/lib/nova/instances/" + instanceUUID
	novaBases    = "/var/lib/nova/instances/_base"
)

// A cloud is two compute hosts.
type cloud struct {
	*site
	script, settings string
	// more is added to the [libvirt] section.
	more string
}

func (c *cloud) try(h *lab.Host, step string, args ...string) (string, error) {
	c.t.Helper()
	const usual = "[DEFAULT]\ndefault_ephemeral_format = ext4\ninstances_path = /var/lib/nova/instances\n[oslo_concurrency]\nlock_path = /run\n[libvirt]\nvirt_type = qemu\n"
	c.must(os.WriteFile(h.Path("/run/more.conf"), []byte(usual+c.more), 0o644))
	return h.Run("python3", append([]string{"-c", c.script, c.settings, "/run/more.conf", "--", step, instanceUUID}, args...)...)
}

func (c *cloud) do(h *lab.Host, step string, args ...string) string {
	c.t.Helper()
	out, err := c.try(h, step, args...)
	c.must(err)
	return out
}

// migrateInstance goes through Nova's steps, and clears up as Nova does after either outcome.
func (c *cloud) migrateInstance(from *lab.Host, host string) (string, error) {
	c.t.Helper()
	to := c.Other(from)
	c.do(to, "prepare", c.do(from, "describe"))
	said, err := c.try(from, "migrate", host)
	if err != nil {
		c.do(to, "roll-back")
		c.run(to, "test", "!", "-e", instanceDir)
	} else {
		c.run(from, "rm", "-r", instanceDir)
	}
	c.settled()
	return said, err
}

func (c *cloud) startInstance() {
	c.t.Helper()
	c.do(c.A, "spawn")
	spec := bareSpec("g")
	for _, name := range []string{"disk", "disk.eph0", "disk.swap"} {
		spec.Disks = append(spec.Disks, lab.Disk{Path: instanceDir + "/" + name, Format: "qcow2", Cache: "none"})
	}
	spec.Disks = append(spec.Disks, lab.Disk{Path: instanceDir + "/disk.config", CDROM: true})
	spec.Edit = func(d *libvirtxml.Domain) { d.UUID = instanceUUID }
	c.start(c.A, spec, false)
	// This keeps a migration going for long enough that Nova sees its progress.
	c.sh(c.A, `head -c 12M /dev/urandom >/run/noise; chmod a+r /run/noise`)
	c.readsInQEMU(c.A, "virtio-disk0", "write -s /run/noise 20M 12M")
}

func TestProductNova(t *testing.T) {
	s := newSite(t, lab.Options{RootA: lab.Cache("nova"), RootB: lab.Cache("nova"), Shape: lab.Shape{Rate: 25 * lab.Mbit, RTT: wan.RTT}})
	script, err := os.ReadFile("testdata/nova_host.py")
	s.must(err)
	c := &cloud{site: s, script: string(script), settings: s.contrib("openstack/nova.conf")}
	for _, h := range s.Hosts() {
		s.systemImage(h, novaBases+"/image")
	}
	s.issueForQEMU()
	c.startInstance()
	seen := s.seenByGuest(s.A)

	disarm := s.trap(fault.Paused, func() error {
		_, err := s.B.Run("handoff", "abort", "g")
		return err
	})
	_, err = c.migrateInstance(s.A, "b")
	disarm()
	s.mustFail(err, "aborted")
	_, err = c.migrateInstance(s.A, "nowhere")
	s.mustFail(err, `unknown peer "nowhere"`)
	// Tunnelled, Nova asks for no disk to be copied. libvirt refuses that where it can tell.
	c.more = "live_migration_tunnelled = true"
	_, err = c.migrateInstance(s.A, "b")
	s.mustFail(err, "Unsafe migration")

	ownBases := func(h *lab.Host) string { return s.sh(h, `cd "$1"; cksum swap* ephemeral*`, novaBases) }
	before := map[*lab.Host]string{s.A: ownBases(s.A), s.B: ownBases(s.B)}
	if before[s.A] == before[s.B] {
		t.Fatal("both hosts formatted the same bases")
	}
	for i, way := range []struct{ host, settings string }{
		{"b", ""},
		{s.A.Address, "live_migration_with_native_tls = true\nlive_migration_permit_post_copy = true"},
	} {
		from, to := s.Hosts()[i], s.Hosts()[1-i]
		c.more = way.settings
		said, err := c.migrateInstance(from, way.host)
		s.must(err)
		var progress, downtime int
		if _, err := fmt.Sscan(said, &progress, &downtime); err != nil || progress == 0 || downtime <= 500 {
			t.Errorf("Nova saw %q", said)
		}
		if now := s.seenByGuest(to); !maps.Equal(now, seen) || ownBases(to) != before[to] || s.state(from, "g") != "absent" {
			t.Errorf("on %s the guest sees %q, and saw %q; the bases are %s", to.Name, now, seen, ownBases(to))
		}
	}
}
