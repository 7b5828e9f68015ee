package lab

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"html"
	"os"
	"path/filepath"
	"strings"

	"libvirt.org/go/libvirtxml"
)

const bootDir = "/var/lib/libvirt/boot"

// A Disk is one disk of a domain.
type Disk struct {
	Path   string
	Format string // raw, if empty
	Cache  string
	Unmap  bool
	Block  bool
	CDROM  bool
}

// Spec describes a domain.
type Spec struct {
	Name      string
	MemoryMiB int
	Disks     []Disk
	// Workload is what the self-checking guest does. Without one the domain has
	// no operating system, and starts at once.
	Workload *Workload
	// Edit has the last word on the definition.
	Edit func(*libvirtxml.Domain)
}

// Workload sets the self-checking guest's regions and how fast it rewrites them.
type Workload struct {
	MemoryMiB  int // the region in memory
	DiskMiB    int // the region at the end of each disk
	FixedMiB   int // the start of each disk, which must never change
	CachedMiB  int // how much of that is in the page cache
	HotKiB     int // the part of a region that gets 95% of the rewrites
	MemoryRate int // pages a second
	DiskRate   int // pages a second, on each disk
	// Debian mounts the first disk, for the command "sh". DiskMiB must then be 0.
	Debian bool
}

func (w *Workload) commandLine() (line string) {
	if w.Debian {
		line = "lab_system=debian "
	}
	return line + fmt.Sprintf("console=ttyS0 quiet panic=-1 no_timer_check lab_memory=%d lab_disk=%d lab_fixed=%d lab_cached=%d lab_hot=%d lab_memory_rate=%d lab_disk_rate=%d",
		w.MemoryMiB, w.DiskMiB, w.FixedMiB, w.CachedMiB, w.HotKiB, w.MemoryRate, w.DiskRate)
}

// XML returns the disk's element, as the domain's index-th disk.
func (d Disk) XML(index int) string {
	kind, attribute, device, prefix, bus := "file", "file", "disk", "vd", "virtio"
	if d.Block {
		kind, attribute = "block", "dev"
	}
	if d.CDROM {
		device, prefix, bus = "cdrom", "hd", "ide"
	}
	driver := fmt.Sprintf("name='qemu' type='%s' cache='%s'", cmp.Or(d.Format, "raw"), cmp.Or(d.Cache, "default"))
	if d.Unmap {
		driver += " discard='unmap'"
	}
	source := ""
	if d.Path != "" {
		source = fmt.Sprintf("<source %s='%s'/>", attribute, html.EscapeString(d.Path))
	}
	return fmt.Sprintf("<disk type='%s' device='%s'><driver %s/>%s<target dev='%s%c' bus='%s'/></disk>",
		kind, device, driver, source, prefix, 'a'+index, bus)
}

func (l *Lab) domainXML(spec Spec, port int) (string, error) {
	var boot, devices strings.Builder
	for i, disk := range spec.Disks {
		devices.WriteString(disk.XML(i))
	}
	if spec.Workload != nil {
		fmt.Fprintf(&boot, "<kernel>%[1]s/vmlinuz</kernel><initrd>%[1]s/initrd</initrd><cmdline>%[2]s</cmdline>",
			bootDir, spec.Workload.commandLine())
		fmt.Fprintf(&devices, `
			<serial type='file'><source path='/var/log/libvirt/qemu/console-%[1]d.log' append='on'/></serial>
			<serial type='udp'>
				<source mode='connect' host='127.0.0.1' service='%[1]d'/>
				<source mode='bind' host='127.0.0.1' service='%[2]d'/>
			</serial>`, port, port+1)
	}
	var id [16]byte
	rand.Read(id[:])
	var domain libvirtxml.Domain
	err := domain.Unmarshal(fmt.Sprintf(`
		<domain type='qemu'>
			<name>%s</name><uuid>%x</uuid>
			<memory unit='MiB'>%d</memory>
			<os><type arch='x86_64' machine='pc-i440fx-7.2'>hvm</type>%s</os>
			<features><acpi/></features>
			<on_reboot>destroy</on_reboot>
			<devices>
				<emulator>%s</emulator>%s
				<controller type='usb' model='none'/><memballoon model='none'/>
			</devices>
		</domain>`, html.EscapeString(spec.Name), id, spec.MemoryMiB, &boot, l.emulator(), &devices))
	if err != nil {
		return "", err
	}
	if spec.Edit != nil {
		spec.Edit(&domain)
	}
	return domain.Marshal()
}

// NewGuest writes a domain's definition where both hosts can read it, and starts
// listening to it on both. Nothing is defined or started.
func (l *Lab) NewGuest(spec Spec) (*Guest, error) {
	number := int(l.guests.Add(1))
	g := &Guest{Name: spec.Name, XML: filepath.Join(l.Dir, fmt.Sprintf("guest-%d.xml", number)), port: 20000 + 2*number}
	definition, err := l.domainXML(spec, g.port)
	if err == nil {
		err = os.WriteFile(g.XML, []byte(definition), 0o644)
	}
	if err != nil || spec.Workload == nil {
		return g, err
	}
	if _, err := os.Stat(l.B.Path(bootDir + "/initrd")); err != nil {
		if err := l.installBoot(); err != nil {
			return nil, err
		}
	}
	return g, g.listen(l.Hosts())
}
