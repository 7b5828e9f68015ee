package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

const nextBootDisk = lab.Images + "/next.img"

// defineWithElements defines a bare guest on A, with a disk of noise and these further elements.
func (s *site) defineWithElements(elements string) {
	s.t.Helper()
	s.writeNoise(s.A, diskPath, 1)
	spec := bareSpec("g", lab.Disk{Path: diskPath})
	spec.Edit = merge(s.t, elements+`<devices><memballoon model='none'/></devices>`)
	s.virsh(s.A, "define", s.newGuest(spec).XML)
}

// refusedAlike checks that check and move both name each of these things, and that nothing flows or changes.
func (s *site) refusedAlike(words ...string) {
	s.t.Helper()
	before := s.snapshot(s.B)
	var move control.Move
	bytes := s.counting(func() { move = s.moveByCommand(s.A, "g", "b")["g"] })
	for _, word := range words {
		s.expectStayed(move, word)
	}
	if check := s.check("g", "b")[0]; !slices.Equal(check.Obstacles, move.Reasons) {
		s.t.Errorf("check says %q, and move %q", check.Obstacles, move.Reasons)
	}
	if after := s.snapshot(s.B); after != before || bytes > 200_000 {
		s.t.Errorf("after %d bytes, the destination went from\n%s\nto\n%s", bytes, before, after)
	}
}

// movedAndStartsCold checks that check and move both warn of each of these things, and of nothing else.
func (s *site) movedAndStartsCold(warnings ...string) {
	s.t.Helper()
	check := s.check("g", "b")[0]
	move := s.moveByCommand(s.A, "g", "b")["g"]
	if len(check.Obstacles) > 0 || move.Outcome != control.Moved || len(check.Warnings) != len(warnings) {
		s.t.Fatalf("check says %+v, and move %+v", check, move)
	}
	for _, word := range warnings {
		if !strings.Contains(fmt.Sprint(check.Warnings), word) || !strings.Contains(fmt.Sprint(move.Warnings), word) {
			s.t.Errorf("want a warning of %q; check has %q, and move %q", word, check.Warnings, move.Warnings)
		}
	}
	s.settled()
	s.sh(s.B, `virsh destroy g || true; virsh start g`)
}

func TestStoredDefinitionIsPlannedToo(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	start := func(s *site) {
		s.defineWithElements("")
		s.virsh(s.A, "start", "g")
		s.writeNoise(s.A, nextBootDisk, 2)
	}
	test("a disk goes along, and never is another's", func(s *site) {
		start(s)
		s.virsh(s.A, "attach-disk", "--config", "g", nextBootDisk, "vdb")
		s.writeNoise(s.B, nextBootDisk, 3)
		s.virsh(s.B, "define", s.newGuest(bareSpec("other", lab.Disk{Path: nextBootDisk})).XML)
		defer s.sh(s.B, `virsh undefine other || true`)
		s.refusedAlike("vdb of the stored definition", `in use by domain "other"`)
		s.refused(append([]string{"--persistent"}, copyAll...), `in use by domain "other"`, "another path with `handoff peer map")

		s.sh(s.A, `mv "$1" "$1.away"`, nextBootDisk)
		s.refusedAlike(`in use by domain "other"`)
		s.sh(s.A, `mv "$1.away" "$1"`, nextBootDisk)

		s.sh(s.B, `virsh undefine other; rm "$1"`, nextBootDisk)
		s.movedAndStartsCold()
		s.sameContent(nextBootDisk)
	})
	test("an interface", func(s *site) {
		start(s)
		s.virsh(s.A, "attach-interface", "--config", "g", "bridge", "br-next", "--model", "virtio")
		s.refusedAlike(`the stored definition needs the bridge "br-next"`, "--network br-next=")
		s.refused(append([]string{"--persistent"}, copyAll...), `"br-next"`)
	})
	if !full {
		return
	}
	test("another source in the same drive, and the old one in another", func(s *site) {
		start(s)
		const overlay = lab.Images + "/next.qcow2"
		s.sh(s.A, `qemu-img create -q -f qcow2 -F raw -b "$2" "$3"; qemu-io -c 'write -P 7 0 64k' "$3"; virsh detach-disk --config g vda
			virsh attach-disk --config g "$3" vda --subdriver qcow2; virsh attach-disk --config g "$1" vdb`, diskPath, nextBootDisk, overlay)
		s.migrate(s.A, "g", append([]string{"--persistent"}, copyAll...)...)
		s.sh(s.B, `virsh destroy g; virsh start g`)
		s.sameContent(overlay)
		s.sameContent(diskPath)
	})
	test("a disk that both hosts see", func(s *site) {
		start(s)
		s.sh(s.A, `mv "$1" "$2"; virsh attach-disk --config --mode shareable g "$2" vdb`, nextBootDisk, lab.Shared+"/next.img")
		s.movedAndStartsCold()
	})
	test("a disk that is written to meanwhile", func(s *site) {
		start(s)
		s.virsh(s.A, "attach-disk", "--config", "g", nextBootDisk, "vdb")
		disarm := s.trap(fault.Reading, func() error {
			_, err := s.A.Run("qemu-io", "-f", "raw", "-c", "write -P 9 0 4k", nextBootDisk)
			return err
		})
		s.expectStayed(s.moveByCommand(s.A, "g", "b")["g"], "used meanwhile")
		disarm()
		s.settled()
	})
	test("--xml moves a disk", func(s *site) {
		start(s)
		s.migrate(s.A, "g", slices.Concat(s.editedXML(s.A, "s|/g.img|/moved.img|"), copyAll, []string{"--persistent"})...)
		s.expectNames(s.B, []string{"/moved.img"}, "/g.img")
	})
	test("a disk that only the managed save has", func(s *site) {
		start(s)
		s.sh(s.A, `virsh attach-disk --live g "$1" vdb; virsh managedsave g`, nextBootDisk)
		s.moveWhole(s.A)
		s.sameContent(nextBootDisk)
		s.sh(s.B, `virsh start g; virsh domblklist g | grep vdb`)
	})
	test("post-copy whose caller has gone", func(s *site) {
		s.systemImage(s.A, diskPath)
		s.start(s.A, smallSpec("g", lab.Disk{Path: diskPath}), false)
		s.virsh(s.A, "desc", "--config", "g", "for the next boot")
		signal := func(name string) error {
			_, err := s.A.Run("sh", "-c", `kill -"$0" "$(cat /run/virsh.lab-pid)"`, name)
			return err
		}
		disarm := s.trapAll(strikes{
			// A virsh that runs calls Finish as soon as QEMU has switched.
			fault.Reading:  func() error { return errors.Join(signal("STOP"), askForPostCopy(s.A)()) },
			fault.Switched: func() error { return signal("KILL") },
		})
		// The shell stays, since nsenter would stop with its child.
		const migrate = `virsh migrate --live --copy-storage-all --postcopy --persistent g "$0" & echo $! >/run/virsh.lab-pid; wait $!`
		_, err := s.A.Run("sh", "-c", migrate, s.B.HandoffURI())
		s.mustFail(err)
		s.settled()
		disarm()
		s.sh(s.B, `virsh domstate g | grep running; virsh dumpxml --inactive g | grep 'for the next boot'`)
	})
}

func TestWhatADefinitionNamesIsLookedFor(t *testing.T) {
	test := newSite(t, lab.Options{}).cases()
	test("all that is lacking, at once", func(s *site) {
		s.defineWithElements(`<vcpu cpuset='900'>1</vcpu><devices>
			<filesystem><source dir='/var/lib/share'/><target dir='/tag'/></filesystem>
			<graphics type='vnc' listen='` + s.A.Address + `'/>
			<serial type='file'><source path='/var/lib/logs/g.log'/></serial>
			<interface type='ethernet'><model type='virtio'/><filterref filter='only-here'/></interface>
			<tpm><backend type='emulator' version='2.0'><encryption secret='6dd3e4a5-1d76-44ce-961f-f119f5aad935'/></backend></tpm>
		</devices>`)
		s.refusedAlike("--path /var/lib/share=", "--address "+s.A.Address+"=", "/var/lib/logs/g.log", `nwfilter "only-here"`,
			"secret 6dd3e4a5", "host CPUs 900")
	})
	test("a map has the address and the emulator", func(s *site) {
		emulator := `virsh dumpxml g | sed -n 's|.*<emulator>\(.*\)<.*|\1|p'`
		s.defineWithElements(`<devices><graphics type='vnc' listen='` + s.A.Address + `'/></devices>`)
		here := s.sh(s.A, emulator)
		s.virsh(s.A, "start", "g")
		s.refusedAlike("--address " + s.A.Address + "=")
		s.sh(s.A, `handoff peer map b --address "$1=$2" --path "$3=/var/lib/qemu-kvm"`, s.A.Address, s.B.Address, here)
		defer s.run(s.A, "handoff", "peer", "map", "b", "--remove", s.A.Address, "--remove", here)
		s.refusedAlike("the file /var/lib/qemu-kvm", "--path "+here+"=")
		s.run(s.B, "ln", "-s", here, "/var/lib/qemu-kvm")
		s.movedAndStartsCold()
		s.expectNames(s.B, []string{s.B.Address, "/var/lib/qemu-kvm"}, s.A.Address)
	})
	test("a name in the form of a UUID", func(s *site) {
		const name = "11111111-2222-3333-4444-555555555555"
		s.virsh(s.A, "define", s.newGuest(bareSpec(name)).XML)
		defer s.remove(name)
		for _, checks := range [][]control.Check{s.check(name, "b"), s.check("--all", "b")} {
			if len(checks) != 1 || checks[0].Domain != name || len(checks[0].Obstacles) > 0 {
				s.t.Errorf("check says %+v", checks)
			}
		}
		s.sh(s.A, `handoff track "$1"; handoff untrack "$1"; virsh start "$1"; handoff estimate "$1" b`, name)
		if move := s.moveByCommand(s.A, "--all", "b")[name]; move.Outcome != control.Moved {
			s.t.Errorf("%+v", move)
		}
	})
	if !full {
		return
	}
	test("a PCI device", func(s *site) {
		s.defineWithElements(`<devices><hostdev mode='subsystem' type='pci'><source><address bus='0xfe' slot='0x1e' function='7'/></source></hostdev></devices>`)
		s.refusedAlike("PCI device 0000:fe:1e.7")
	})
	test("what is there, and may be another", func(s *site) {
		for _, h := range s.Hosts() {
			s.sh(h, `mkdir /var/lib/share; hostname >/var/lib/blob`)
		}
		s.defineWithElements(`<sysinfo type='fwcfg'><entry name='opt/lab/blob' file='/var/lib/blob'/></sysinfo>
			<devices><filesystem><source dir='/var/lib/share'/><target dir='/tag'/></filesystem></devices>
			<commandline xmlns='http://libvirt.org/schemas/domain/qemu/1.0'><arg value='-L'/><arg value='/var/lib/roms'/></commandline>`)
		s.movedAndStartsCold("/var/lib/share does not go along", "/var/lib/blob has other content", "/var/lib/roms")
	})
}

func TestDefinitionGoesToAnOlderLibvirt(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{RootA: lab.Cache("newest")})
	test := s.cases()
	onMachine := func(machine string) string {
		return `<os><type arch='x86_64' machine='` + machine + `'>hvm</type></os>`
	}
	test("a machine type that it lacks", func(s *site) {
		s.defineWithElements(onMachine("pc-q35-10.0"))
		s.refusedAlike("libvirt refuses the guest", "pc-q35-10.0")
		s.sh(s.B, `! ls /etc/libvirt/qemu/*.xml`)
	})
	test("the watchdog that libvirt adds", func(s *site) {
		s.defineWithElements(onMachine("pc-q35-7.2"))
		s.sh(s.A, `virsh dumpxml g | grep itco; virsh snapshot-create-as g first --disk-only; virsh snapshot-dumpxml g first | grep itco`)
		defer s.virsh(s.B, "snapshot-delete", "--metadata", "g", "first")
		s.movedAndStartsCold()
		s.virsh(s.B, "snapshot-info", "g", "first")
	})
}

func TestDefinitionGoesToAnOlderHandoffAndBack(t *testing.T) {
	inFullSuiteOnly(t)
	released, err := build020()
	if err != nil {
		t.Fatal(err)
	}
	s := newSite(t, lab.Options{})
	s.must(s.B.Stop("handoff", syscall.SIGTERM))
	s.install(s.B, released)
	s.defineWithElements("")
	s.writeNoise(s.A, nextBootDisk, 2)
	s.sh(s.A, `virsh start g; virsh attach-disk --config g "$1" vdb`, nextBootDisk)
	s.refusedAlike("vdb of the stored definition", "upgrade Handoff there")

	s.sh(s.A, `virsh destroy g; virsh start g`)
	s.movedAndStartsCold()
	const another = lab.Images + "/another.img"
	s.sh(s.B, `truncate -s 1M "$1"; virsh attach-disk --config g "$1" vdc`, another)
	flags := append([]string{"--persistent"}, copyAll...)
	s.mustFail(s.tryMigrate(s.B, "g", flags...), "vdc of the stored definition", "upgrade Handoff at the source")
	s.virsh(s.B, "detach-disk", "--config", "g", "vdc")
	s.migrate(s.B, "g", flags...)
}
