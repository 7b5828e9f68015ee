package e2e

import (
	"slices"
	"strings"
	"testing"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/control"
	"handoff/internal/lab"
)

const (
	pathsOnA = lab.Images + "/here"
	pathsOnB = lab.Images + "/there"
)

// startOnMappedNames starts a guest with a backing file, NVRAM and a bridge, which B all calls otherwise.
func (s *site) startOnMappedNames(track bool) {
	s.t.Helper()
	s.run(s.A, "mkdir", "-p", pathsOnA)
	s.run(s.B, "mkdir", "-p", pathsOnB)
	s.systemImage(s.A, pathsOnA+"/base.img")
	s.sh(s.A, `cd "$1"; qemu-img create -q -f qcow2 -F raw -b "$1/base.img" g.img; qemu-io -c 'write -P 7 9M 1M' g.img`, pathsOnA)
	spec := bareSpec("g", lab.Disk{Path: pathsOnA + "/g.img", Format: "qcow2"})
	spec.Edit = func(d *libvirtxml.Domain) {
		d.Features = &libvirtxml.DomainFeatureList{ACPI: &libvirtxml.DomainFeature{}}
		d.OS.Loader = &libvirtxml.DomainLoader{Path: "/usr/share/OVMF/OVMF_CODE_4M.fd", Readonly: "yes", Type: "pflash"}
		d.OS.NVRam = &libvirtxml.DomainNVRam{NVRam: pathsOnA + "/vars.fd", Template: "/usr/share/OVMF/OVMF_VARS_4M.fd"}
		d.Devices.Interfaces = []libvirtxml.DomainInterface{{
			Source: &libvirtxml.DomainInterfaceSource{Bridge: &libvirtxml.DomainInterfaceSourceBridge{Bridge: "br0"}},
			Model:  &libvirtxml.DomainInterfaceModel{Type: "virtio"}, ROM: &libvirtxml.DomainROM{Enabled: "no"},
		}}
	}
	s.start(s.A, spec, track)
}

// expectNames checks both of a guest's definitions.
func (s *site) expectNames(h *lab.Host, has []string, hasNot ...string) {
	s.t.Helper()
	for _, xml := range []string{s.virsh(h, "dumpxml", "g"), s.virsh(h, "dumpxml", "--inactive", "g")} {
		isThere := func(name string) bool { return strings.Contains(xml, name) }
		if slices.ContainsFunc(has, func(name string) bool { return !isThere(name) }) || slices.ContainsFunc(hasNot, isThere) {
			s.t.Fatalf("want %q and not %q on %s, in\n%s", has, hasNot, h.Name, xml)
		}
	}
}

func TestMapGivesAGuestTheSitesNames(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.sh(s.A, `ip link add br0 type bridge`)
	s.sh(s.B, `ip link add br-edge type bridge; ip link add br-other type bridge
		echo '<network><name>edge</name><forward mode="bridge"/><bridge name="br-edge"/></network>' >/run/edge.xml; virsh net-create /run/edge.xml`)
	s.run(s.A, "handoff", "peer", "map", "b", "--path", pathsOnA+"="+pathsOnB)
	leave := []string{"--persistent", "--undefinesource"}
	test := s.cases()

	test("a network that is not there", func(s *site) {
		s.startOnMappedNames(false)
		const wayOut = "handoff peer map b --network br0="
		if got := s.check("g", "b")[0].Obstacles; len(got) != 1 || !strings.Contains(got[0], wayOut) {
			s.t.Errorf("check says %q", got)
		}
		bytes := s.counting(func() { s.mustFail(s.tryMigrate(s.A, "g", copyAll...), wayOut) })
		if s.settled(); bytes > 200_000 || s.state(s.A, "g") != "running" {
			s.t.Errorf("the guest is %s, after %d bytes", s.state(s.A, "g"), bytes)
		}
	})
	for network, flags := range map[string][]string{"br-edge": copyInc, "edge": tunnelled} {
		test("there and back by "+network, func(s *site) {
			s.run(s.A, "handoff", "peer", "map", "b", "--network", "br0="+network)
			s.startOnMappedNames(true)
			want := s.flatDigest(s.A, pathsOnA+"/g.img")

			s.migrate(s.A, "g", slices.Concat(flags, leave)...)
			s.expectNames(s.B, []string{pathsOnB + "/g.img", pathsOnB + "/vars.fd", "='" + network + "'"}, pathsOnA, "br0")
			s.sh(s.B, `qemu-img info -U "$1/g.img" | grep "backing file: $1/base.img"; virsh destroy g; virsh start g`, pathsOnB)
			there := s.flatDigest(s.B, pathsOnB+"/g.img")

			bytes := s.migrate(s.B, "g", slices.Concat(flags, leave)...)
			s.expectNames(s.A, []string{pathsOnA + "/g.img", pathsOnA + "/vars.fd", "bridge='br0'"}, pathsOnB, "edge")
			if back := s.flatDigest(s.A, pathsOnA+"/g.img"); there != want || back != want {
				s.t.Errorf("the disk was %s, then %s, and is %s after %d bytes", want, there, back, bytes)
			}
		})
	}
	test("a shared image, whose header cannot change", func(s *site) {
		const shared = lab.Shared + "/top.qcow2"
		s.run(s.A, "mkdir", pathsOnA)
		s.run(s.B, "mkdir", pathsOnB)
		s.systemImage(s.A, pathsOnA+"/base.img")
		s.run(s.A, "qemu-img", "create", "-q", "-f", "qcow2", "-F", "raw", "-b", pathsOnA+"/base.img", shared)
		s.start(s.A, bareSpec("g", lab.Disk{Path: shared, Format: "qcow2"}), false)
		if move := s.moveByCommand(s.A, "g", "b")["g"]; move.Outcome != control.Moved || move.Flags != "--unsafe" {
			s.t.Fatalf("%+v", move)
		}
		s.expectNames(s.B, []string{shared, pathsOnB + "/base.img"}, pathsOnA)
		s.sh(s.B, `virsh destroy g; virsh start g`)
	})
	test("--xml wins", func(s *site) {
		s.startOnMappedNames(false)
		s.run(s.B, "mkdir", pathsOnA)
		edited := s.editedXML(s.A, "s|/g.img|/other.img|; s|br0|br-other|")
		s.migrate(s.A, "g", slices.Concat(edited, copyAll, leave)...)
		s.expectNames(s.B, []string{pathsOnA + "/other.img", pathsOnB + "/vars.fd"}, "g.img")
		s.sh(s.B, `virsh domiflist g | grep br-other`)
	})
	test("a definition alone", func(s *site) {
		s.startOnMappedNames(false)
		s.virsh(s.A, "destroy", "g")
		s.migrate(s.A, "g", "--offline", "--persistent")
		s.expectNames(s.B, []string{pathsOnB + "/g.img"}, pathsOnA, "br0")
	})
	test("wrong entries change nothing", func(s *site) {
		before := s.run(s.A, "handoff", "peer", "map", "b")
		for words, args := range map[string][]string{
			"absolute": {"b", "--path", "/a=b"}, "HERE=THERE": {"b", "--network", "br0"}, "way back": {"b", "--path", "/a=" + pathsOnB},
			"not in the map": {"b", "--remove", "/a"}, "unknown peer": {"c", "--network", "a=b"},
		} {
			_, err := s.A.Run("handoff", append([]string{"peer", "map"}, args...)...)
			s.mustFail(err, words)
		}
		if after := s.run(s.A, "handoff", "peer", "map", "b"); after != before || !strings.Contains(after, pathsOnB) {
			s.t.Errorf("the map went from\n%s\nto\n%s", before, after)
		}
		s.sh(s.A, `handoff peer map b --remove "$1/" --remove br0; test ! -e /etc/handoff/maps/b.toml`, pathsOnA)
	})
}
