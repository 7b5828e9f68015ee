package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/lab"
)

// merge returns an edit that adds these elements to a domain, or overrides them.
func merge(t *testing.T, elements string) func(*libvirtxml.Domain) {
	return func(d *libvirtxml.Domain) {
		d.Devices.MemBalloon = nil
		if err := d.Unmarshal("<domain>" + elements + "</domain>"); err != nil {
			t.Fatal(err)
		}
	}
}

func TestGuestStartedBeforeUs(t *testing.T) {
	// A link with no limit would be no cause to compress.
	s := newSite(t, lab.Options{Shape: lab.Shape{Rate: 100 * lab.Mbit}})
	s.must(s.A.Stop("handoff", syscall.SIGTERM))
	for _, h := range s.Hosts() {
		s.systemImage(h, basePath)
	}
	s.sh(s.A, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1"`, diskPath, basePath)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"}), false)
	s.must(s.A.StartDaemon())

	ours := s.move(g, s.A, copyInc...)
	s.run(s.B, "sync")
	if a, b := s.stat(s.A, diskPath).Blocks, s.stat(s.B, diskPath).Blocks; b > a*110/100 {
		t.Errorf("the disk takes %d sectors on a and %d on b", a, b)
	}
	stock := s.counting(func() {
		s.virsh(s.B, "migrate", "--live", "--copy-storage-inc", "g", s.A.StockURI(), "tcp://"+s.A.Address)
	})
	s.must(g.Verify(s.A))
	t.Logf("%d bytes, and stock %d", ours, stock)
	if ours > stock/2 {
		t.Errorf("%d bytes are more than half of stock's %d", ours, stock)
	}
}

func TestLargeMachineWithAHotPluggedDisk(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.configure(`mode = "s2"`)
	const plugged = lab.Images + "/plugged.qcow2"
	s.systemImage(s.A, diskPath)
	spec := smallSpec("g", lab.Disk{Path: diskPath})
	spec.MemoryMiB = 8192
	spec.Edit = merge(t, `
		<vcpu>2</vcpu>
		<cpu><numa><cell id='0' cpus='0' memory='4096' unit='MiB'/><cell id='1' cpus='1' memory='4096' unit='MiB'/></numa></cpu>
		<devices>
			<interface type='user'><model type='virtio'/></interface>
			<video><model type='vga'/></video>
			<memballoon model='virtio'/>
		</devices>`)
	g := s.start(s.A, spec, true)
	s.virsh(s.A, "setmem", "g", "8000M")

	element := filepath.Join(s.Dir, "disk.xml")
	s.must(os.WriteFile(element, []byte(lab.Disk{Path: plugged, Format: "qcow2"}.XML(1)), 0o644))
	s.sh(s.A, `qemu-img create -q -f qcow2 "$1" 16M; virsh attach-device g "$2"`, plugged, element)
	s.eventually(func() error {
		if health, err := g.Examine(s.A); err != nil || health.Disks != 2 {
			return fmt.Errorf("the guest has %+v: %w", health, err)
		}
		return g.Verify(s.A)
	})
	s.mustFail(s.tryMigrate(s.A, "g", tunnelled...), "disk vdb", "would be left behind")
	s.move(g, s.A, copyAll...)
	s.move(g, s.B, tunnelled...) // both disks were tracked from their arrival
	s.sh(s.A, `virsh dommemstat g | grep 'actual 8192000'`)
	t.Logf("a: %+v, b: %+v", s.usage(s.A), s.usage(s.B))
}

const withFirmwareAndTPM = `
	<os>
		<type arch='x86_64' machine='pc-q35-7.2'>hvm</type>
		<loader readonly='yes' type='pflash'>/usr/share/OVMF/OVMF_CODE_4M.fd</loader>
		<nvram template='/usr/share/OVMF/OVMF_VARS_4M.fd'/>
	</os>
	<devices><tpm model='tpm-tis'><backend type='emulator' version='2.0'/></tpm></devices>`

func TestFirmwareAndTPMStateSurvive(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.configure(`mode = "s2"`)
	s.systemImage(s.A, diskPath)
	spec := smallSpec("g", lab.Disk{Path: diskPath})
	spec.MemoryMiB = 256
	spec.Edit = merge(t, withFirmwareAndTPM)
	g := s.start(s.A, spec, true)
	ask := func(h *lab.Host, command string) string {
		answer, err := g.Ask(h, command)
		s.must(err)
		return answer
	}
	// TPM2_PCR_Extend and TPM2_PCR_Read, of register 16 in the SHA-256 bank.
	extend := "tpm 8002000000410000018200000010" + "00000009400000090000000000" + "00000001000b" + strings.Repeat("ab", 32)
	read := "tpm 8001000000140000017e00000001000b03000001"

	for from, flags := range [][]string{copyAll, tunnelled} {
		here, there, value := s.Hosts()[from], s.Hosts()[1-from], fmt.Sprint("written-on-", from)
		before := ask(here, read)
		ask(here, extend)
		ask(here, "efi "+value)
		register := ask(here, read)
		s.move(g, here, flags...)
		if got := ask(there, read); got != register || register == before {
			t.Errorf("the TPM's register went from %s to %s, and arrived as %s", before, register, got)
		}
		if got := ask(there, "efi"); got != value {
			t.Errorf("the variable is %q, want %q", got, value)
		}
		s.sh(there, `grep -q "$1" /var/lib/libvirt/qemu/nvram/g_VARS.fd`, value)
	}
}
