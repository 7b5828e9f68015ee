package e2e

import (
	"strings"
	"testing"

	"handoff/internal/lab"
)

const (
	nvramPath       = "/var/lib/libvirt/qemu/nvram/g_VARS.fd"
	q35             = `<type arch='x86_64' machine='pc-q35-7.2'>hvm</type>`
	withAnyFirmware = `<os firmware='efi'>` + q35 + `<firmware><feature name='secure-boot' enabled='no'/></firmware></os>`
)

// moveTakingFiles checks that these arrive as they are.
func (s *site) moveTakingFiles(paths ...string) {
	s.t.Helper()
	before := s.run(s.A, "cksum", paths...)
	s.moveWhole(s.A)
	if after := s.run(s.B, "cksum", paths...); after != before {
		s.t.Errorf("the files went from\n%s\nto\n%s", before, after)
	}
}

func (s *site) moveWithUnnamedNVRAM() {
	s.t.Helper()
	s.defineWith(withAnyFirmware)
	s.sh(s.A, `virsh start --paused g; virsh destroy g; printf mine | dd of="$1" bs=1 seek=100000 conv=notrunc`, nvramPath)
	s.moveTakingFiles(nvramPath)
	s.sh(s.B, `virsh start --paused g; virsh dumpxml g | grep -F ">$1<"`, nvramPath)
}

func TestNVRAMThatTheDefinitionDoesNotName(t *testing.T) {
	newSite(t, lab.Options{}).moveWithUnnamedNVRAM()
}

// Fedora's firmware is qcow2, for which libvirt gives the NVRAM another name.
func TestNVRAMIsUsedWhereLibvirtPrefersAnotherFormat(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{RootB: lab.Cache("newest")})
	s.sh(s.B, `mkdir -p /etc/qemu/firmware
		for part in CODE VARS; do qemu-img convert -f raw -O qcow2 /usr/share/OVMF/OVMF_${part}_4M.fd "$1/OVMF_${part}_4M.qcow2"; done
		sed "s|/usr/share/OVMF|$1|; s|[.]fd|.qcow2|; s|\"raw\"|\"qcow2\"|" /usr/share/qemu/firmware/60-edk2-x86_64.json \
			>/etc/qemu/firmware/10-qcow2.json`, "/var/lib/libvirt/boot")
	s.moveWithUnnamedNVRAM()
}

func TestStateFilesOfTheNewestLibvirt(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{RootA: lab.Cache("newest"), RootB: lab.Cache("newest")}).cases()
	test("varstore, pstore and nvdimm", func(s *site) {
		const varstore, pstore = "/var/lib/libvirt/qemu/varstore/g.json", "/var/lib/libvirt/qemu/nvram/g_PSTORE.raw"
		const nvdimm = lab.Images + "/g.nvdimm"
		s.sh(s.A, `echo '{"version": 2, "variables": []}' >"$1"; truncate -s 64K "$2"; yes | head -c 2M >"$3"`, varstore, pstore, nvdimm)
		s.defineWith(`<os>` + q35 + `<loader type='rom'>/usr/share/seabios/bios-256k.bin</loader>
			<varstore template='` + varstore + `' path='` + varstore + `'/></os>
			<maxMemory slots='1' unit='GiB'>1</maxMemory><cpu><numa><cell id='0' cpus='0' memory='16' unit='MiB'/></numa></cpu>
			<devices><pstore backend='acpi-erst'><size unit='KiB'>64</size></pstore>
			<memory model='nvdimm' access='shared'><source><path>` + nvdimm + `</path></source>
			<target><size unit='MiB'>2</size><node>0</node></target></memory></devices>`)
		s.moveTakingFiles(varstore, pstore, nvdimm)
		s.virsh(s.B, "start", "--paused", "g")
	})
	test("internal snapshots in a qcow2 NVRAM", func(s *site) {
		const nvram, template = "/var/lib/libvirt/qemu/nvram/g_VARS.qcow2", "/var/lib/libvirt/boot/VARS.qcow2"
		for _, h := range s.Hosts() {
			s.run(h, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", "/usr/share/OVMF/OVMF_VARS_4M.fd", template)
		}
		s.run(s.A, "qemu-img", "create", "-f", "qcow2", diskPath, "8M")
		s.defineWith(`<os>`+q35+`<loader readonly='yes' type='pflash'>/usr/share/OVMF/OVMF_CODE_4M.fd</loader>
			<nvram format='qcow2' templateFormat='qcow2' template='`+template+`'>`+nvram+`</nvram></os>`,
			lab.Disk{Path: diskPath, Format: "qcow2"})
		s.sh(s.A, `handoff track g; virsh start --paused g; virsh snapshot-create-as g first`)
		s.expectStayed(s.moveByCommand(s.A, "g", "b")["g"], "holds part of its internal snapshots")
		s.virsh(s.A, "destroy", "g")
		s.moveWhole(s.A)
		if snapshots := s.run(s.B, "qemu-img", "snapshot", "-l", nvram); !strings.Contains(snapshots, "first") {
			s.t.Errorf("the NVRAM has only\n%s", snapshots)
		}
		s.virsh(s.B, "snapshot-revert", "g", "first")
	})
}
