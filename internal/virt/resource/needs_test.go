package resource

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestNeedsOfADefinition(t *testing.T) {
	for elements, want := range map[string][]string{
		`<description>/about</description><metadata><source file='/theirs'/></metadata><os>` +
			`<cmdline>root=/dev/vda</cmdline></os>`: nil,
		`<os><loader>/code</loader><nvram template='/vars'>/own</nvram><acpi><table>/slic</table></acpi></os>`: {
			"the file /code", "a directory for its state in /own", "the file /vars", "the boot file /slic",
		},
		`<vcpu cpuset='1-3'>2</vcpu><cputune><vcpupin vcpu='0' cpuset='4'/></cputune><numatune>` +
			`<memory nodeset='1'/></numatune>`: {
			"the host CPUs 1-3", "the host CPUs 4", "the NUMA nodes 1",
		},
		`<cpu><numa><cell cpus='0-7'/></numa></cpu><memoryBacking><hugepages><page size='2048' nodeset='3'/>` +
			`</hugepages></memoryBacking>`: {
			"huge pages of 2048 KiB",
		},
		`<devices><serial type='pty'><source path='/dev/pts/3'/></serial><serial type='dev'>` +
			`<source path='/dev/ttyS1'/></serial>
			<channel type='unix'><source mode='connect' path='/s'/><log file='/l'/></channel></devices>`: {
			"the file /dev/ttyS1", "the socket /s", "a directory for /l",
		},
		`<devices><graphics autoport='no' port='5901' listen='::1' passwd='/x'>` +
			`<listen type='address' address='::1'/></graphics></devices>`: {
			"the address ::1 to listen on", "a free port at [::1]:5901",
		},
		`<devices><interface type='network'><source network='n' portgroup='p' bridge='virbr0'/>` +
			`<filterref filter='f'/></interface></devices>`: {
			`an active network "n"`, "the port group n/p", `the nwfilter "f"`,
		},
		`<devices><disk type='network'><source name='/path'><auth><secret type='ceph' usage='u'/></auth></source>` +
			`</disk></devices>`: {
			"a secret for ceph u",
		},
		`<devices><hostdev type='pci'><source><address domain='0x0000' bus='0x0a' slot='0x1f' function='0x2'/>` +
			`</source></hostdev>
			<hostdev type='usb'><source><vendor id='0x46d'/><product id='0xc52b'/><address bus='1' device='4'/>
			</source></hostdev>
			<hostdev type='scsi'><source><adapter name='scsi_host2'/><address bus='0' target='1' unit='3'/>
			</source></hostdev></devices>`: {
			"the PCI device 0000:0a:1f.2", "the USB device 046d:c52b", "the SCSI device 2:0:1:3",
		},
		`<devices><newer blob='/a' url='http://host'><source file='/b'/></newer></devices>
			<q:commandline xmlns:q='q'><q:arg value='if=none,file=/c,format=raw'/></q:commandline>`: {
			"the path /a", "the path /b", "the path /c",
		},
	} {
		needs, err := NeedsOf("<domain>" + elements + "</domain>")
		var got []string
		for _, need := range needs {
			got = append(got, need.String())
		}
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%s\nneeds %q, with %v; want %q", elements, got, err, want)
		}
	}
}

func TestRenamingCoversAddressesAndTheEmulator(t *testing.T) {
	const document = `<domain><devices><emulator>/here/qemu</emulator>
		<graphics listen='here'><listen type='address' address='here'/></graphics>
		<serial type='tcp'><source mode='connect' host='here.stays'/></serial></devices></domain>`
	rename := func(name string) string { return strings.Replace(name, "here", "there", 1) }
	got, err := Renaming{Path: rename, Address: rename}.Apply(document)
	if want := strings.Replace(document, "here", "there", 3); err != nil || got != want {
		t.Errorf("got %v and\n%s\nwant\n%s", err, got, want)
	}
}

func TestSysfsSaysWhatAHostHas(t *testing.T) {
	root := t.TempDir()
	for path, text := range map[string]string{
		"bus/pci/devices/0000:01:00.0/vendor": "0x10de", "bus/pci/devices/0000:01:00.0/device": "0x1db4",
		"bus/usb/devices/1-2/idVendor": "046d", "bus/usb/devices/1-2/idProduct": "c52b",
		"bus/usb/devices/1-2/busnum": "1", "bus/usb/devices/1-2/devnum": "4",
		"kernel/mm/hugepages/hugepages-2048kB/nr_hugepages":    "8",
		"kernel/mm/hugepages/hugepages-1048576kB/nr_hugepages": "0",
		"online": "0-3,6",
	} {
		path = filepath.Join(root, path)
		if os.MkdirAll(filepath.Dir(path), 0o700) != nil || os.WriteFile(path, []byte(text+"\n"), 0o600) != nil {
			t.Fatal("cannot write", path)
		}
	}
	host := sysfs(root)
	for need, want := range map[Need]string{
		{Kind: PCIDevice, Name: "0000:01:00.0"}: "10de:1db4", {Kind: PCIDevice, Name: "0000:02:00.0"}: "",
		{Kind: USBDevice, Name: "046d:c52b"}: "046d:c52b", {Kind: USBDevice, Name: "1.4"}: "046d:c52b",
		{Kind: USBDevice, Name: "1.5"}: "",
	} {
		if got, found := host.findDevice(need); got != want || found != (want != "") {
			t.Errorf("%s is %q, found: %t", need, got, found)
		}
	}
	for list, want := range map[string]bool{"0-3": true, "0-6,^4,^5": true, "3-4": false, "7": false} {
		if host.hasAll(list, "online") != want {
			t.Errorf("having %s must be %t", list, want)
		}
	}
	for size, want := range map[string]bool{anySize: true, "2048 KiB": true, "1048576 KiB": false, "64 KiB": false} {
		if host.hasHugePages(size) != want {
			t.Errorf("having huge pages of %s must be %t", size, want)
		}
	}
}

func FuzzNeedsOf(f *testing.F) {
	f.Add(toRename)
	f.Add(`<domain><hostdev type='usb'><source/></hostdev><nvram template='/a'/></domain>`)
	f.Fuzz(func(t *testing.T, document string) {
		needs, _ := NeedsOf(document)
		for i, need := range needs {
			if slices.ContainsFunc(needs[:i], need.Is) {
				t.Errorf("%s is listed twice", need)
			}
		}
	})
}
