package domxml

import (
	"slices"
	"strings"
	"testing"
)

// Each thing of the host's, or of the guest's own, has "production" in its name.
const entangled = `<domain type='kvm' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
	<name>production</name><uuid>production</uuid><genid>production</genid><memory>1024</memory>
	<metadata><app:name xmlns:app='urn:app'>production</app:name></metadata>
	<memoryBacking><hugepages/></memoryBacking><vcpu cpuset='production'>2</vcpu>
	<sysinfo type='smbios'><system><entry name='uuid'>production</entry><entry name='serial'>7</entry></system></sysinfo>
	<sysinfo type='fwcfg'><entry name='opt/a' file='/production'/></sysinfo>
	<os><type>hvm</type><loader type='pflash' readonly='no'>/code.fd</loader><nvram>/production.fd</nvram></os>
	<on_crash>coredump-restart</on_crash>
	<devices>
		<disk type='network' device='disk'><driver type='raw'/><auth username='production'/>
			<source protocol='rbd' name='production'/><target dev='vda'/><serial>kept</serial></disk>
		<disk type='file' device='disk'><source file='/production'/><target dev='vdb'/></disk>
		<filesystem><source dir='/production'/><target dir='share'/></filesystem>
		<lease><lockspace>production</lockspace><key>k</key><target path='/production'/></lease>
		<interface type='bridge'><mac address='52:54:00:00:00:01'/><source bridge='production'/>
			<target dev='production'/><filterref filter='production'/><script path='/production'/></interface>
		<serial type='tcp'><source mode='connect' host='production' service='1'/><log file='/production'/></serial>
		<console type='file'><source path='/production'/></console>
		<channel type='unix'><source mode='bind' path='/production'/><target type='virtio' name='agent'/></channel>
		<channel type='unix'><source mode='connect' path='/production'/><target type='guestfwd' address='10.0.2.1'/></channel>
		<input type='evdev'><source dev='/production'/></input>
		<tpm><backend type='emulator' version='2.0'><source type='dir' path='/production'/></backend></tpm>
		<graphics type='vnc' port='5900' listen='production'/>
		<hostdev mode='subsystem' type='scsi_host'><source protocol='vhost' wwpn='production'/></hostdev>
		<rng model='virtio'><backend model='egd' type='tcp'><source host='production' service='1'/></backend></rng>
		<memory model='nvdimm'><source><path>/production</path></source></memory>
		<shmem name='production'/><futuristic path='/production'/>
	</devices>
	<seclabel type='static'><label>production</label></seclabel>
	<qemu:commandline><qemu:arg value='production'/></qemu:commandline>
</domain>`

func isolation() Isolation {
	chain := []Source{{Path: "/test/vda", Format: "qcow2"}, {Path: "/replica/base", Format: "raw"}}
	return Isolation{
		Name: "copy", UUID: "00112233-4455-6677-8899-aabbccddeeff", Directory: "/test", Network: "isolated",
		Disks: map[string]Images{"vda": {Chain: chain}},
	}
}

func TestAnIsolatedCopyNamesNothingOfItsGuest(t *testing.T) {
	isolated, leftOut, err := isolation().Apply(entangled)
	if err != nil || strings.Contains(isolated, "production") {
		t.Fatalf("got %s: %v", isolated, err)
	}
	for _, kept := range []string{"52:54:00:00:00:01", `network="isolated"`, "<serial>kept", `readonly="yes"`, "agent", "<genid>"} {
		if !strings.Contains(isolated, kept) {
			t.Errorf("there is no %s in %s", kept, isolated)
		}
	}
	want := []string{
		"disk vdb", "<channel>", "<commandline>", "<filesystem>", "<futuristic>", "<hostdev>", "<input>", "<lease>",
		"<memory>", "<memoryBacking>", "<shmem>", "<sysinfo>",
	}
	if !slices.Equal(leftOut, want) {
		t.Errorf("it leaves out %q, want %q", leftOut, want)
	}
	parsed, err := ParseDefinition(isolated)
	if err != nil {
		t.Fatal(err)
	}
	disk := parsed.Disks[0]
	if disk.Path != "/test/vda" || len(disk.Backing) != 1 || disk.Backing[0].Format != "raw" || !disk.ChainEnds {
		t.Errorf("the disk is %+v", disk)
	}
	if parsed.NVRAM != "/test/nvram" || parsed.TPM != DefaultTPM(parsed.UUID) {
		t.Errorf("its state is in %s and %s", parsed.NVRAM, parsed.TPM)
	}
}

func TestOnlyAWholeDefinitionIsIsolated(t *testing.T) {
	for _, document := range []string{"", "<domain/>", strings.Replace(entangled, "'vda'", "'vdc'", 1)} {
		if isolated, _, err := isolation().Apply(document); err == nil {
			t.Errorf("got %s", isolated)
		}
	}
}
