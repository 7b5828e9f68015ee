package e2e

import (
	"fmt"
	"math/rand/v2"
	"strings"

	"handoff/internal/lab"
)

// A drawnGuest is a guest, what lies at its destination beforehand, and the flags that move it.
type drawnGuest struct {
	random *rand.Rand
	// These scripts run in the images' directory: on each host before the guest starts, and on A after that.
	onA, onB, whileRunning strings.Builder
	machine, devices       strings.Builder
	// volumes are the block devices that both hosts need, and servers the files that each serves by NBD.
	volumes, servers []string
	// others are files at the destination that are not the guest's, and must not change.
	others []string
	flags  []string

	// byCommand means that `handoff move` moves the guest. The flags are then for stock libvirt alone.
	byCommand bool
	// stop is the command of virsh's that shuts the guest off before each move, if any does.
	stop string
	// pending are changes that wait for the next boot.
	pending []pendingChange

	isQ35, hasISO, hasNVRAM, hasTPM bool
	// disks are the writable ones.
	disks []drawnDisk
}

type drawnDisk struct {
	target, alias, bus          string
	canSnapshot, canKeepBitmaps bool
}

const (
	drawnSize = "8M"
	isoAlias  = "ua-media"
)

func pick[T string | int](g *drawnGuest, choices ...T) T { return choices[g.random.IntN(len(choices))] }

func (g *drawnGuest) oneIn(n int) bool { return g.random.IntN(n) == 0 }

func line(script *strings.Builder, format string, args ...string) {
	for i, arg := range args {
		format = strings.ReplaceAll(format, fmt.Sprint("$", i+1), arg)
	}
	script.WriteString(format + "\n")
}

// someWrite is a command of qemu-io's, somewhere on a disk.
func (g *drawnGuest) someWrite() string {
	kind := pick(g, "-z", "-P 0", fmt.Sprint("-P ", 1+g.random.IntN(255)), fmt.Sprint("-P ", 1+g.random.IntN(255)))
	return fmt.Sprintf("write %s %d %d", kind, 512*g.random.IntN(12_000), 512*(1+g.random.IntN(3000)))
}

// scribbling returns a command that gives an image content of its own.
func (g *drawnGuest) scribbling(file, format string) string {
	return fmt.Sprintf("qemu-io -f %s %s -c 'write -P %d 0 64k' -c '%s' -c '%s'", format, file, 1+g.random.IntN(255), g.someWrite(), g.someWrite())
}

func drawGuest(seed uint64, isNewQEMU bool) *drawnGuest {
	g := &drawnGuest{random: rand.New(rand.NewPCG(seed, 13))}
	g.drawMachine()
	for i := range 1 + g.random.IntN(3) {
		g.drawDisk(i)
	}
	if g.oneIn(2) {
		g.drawISO()
	}
	g.drawHistory()
	g.drawFlags(isNewQEMU)
	g.drawWay()
	g.drawState()
	g.drawPendingChanges()
	return g
}

func (g *drawnGuest) drawMachine() {
	if g.isQ35 = g.oneIn(3); g.isQ35 {
		line(&g.machine, `<os><type machine='pc-q35-7.2'>hvm</type></os>`)
	}
	if g.oneIn(4) {
		line(&g.machine, `<vcpu>2</vcpu><cpu><numa><cell id='0' cpus='0' memory='8' unit='MiB'/><cell id='1' cpus='1' memory='8' unit='MiB'/></numa></cpu>`)
	}
	for _, device := range []string{
		`<rng model='virtio'><backend model='random'>/dev/urandom</backend></rng>`,
		`<interface type='user'><model type='virtio'/></interface>`,
		`<video><model type='vga' vram='1024'/></video>`,
		`<serial type='null'/>`,
		`<watchdog model='i6300esb'/>`,
	} {
		if g.oneIn(3) {
			line(&g.devices, device)
		}
	}
}

func (g *drawnGuest) drawDisk(index int) {
	name := fmt.Sprint("disk", index)
	disk := drawnDisk{alias: "ua-" + name, bus: pick(g, "virtio", "virtio", "scsi", "sata")}
	disk.target = map[string]string{"virtio": "vd", "scsi": "sd", "sata": "sd"}[disk.bus] + string(rune('a'+index))
	kind, format, source := "file", "qcow2", `<source file='`+lab.Images+`/`+name+`'/>`
	switch pick(g, "raw", "raw", "qcow2", "qcow2", "overlay", "overlay", "overlay", "overlay", "luks", "device", "device", "data file", "foreign", "network") {
	case "raw":
		format, disk.canSnapshot = "raw", true
		g.drawImage(name, format, "-o preallocation="+pick(g, "off", "falloc"))
	case "qcow2":
		options := pick(g, "compat=0.10", "lazy_refcounts=on", "extended_l2=on", "cluster_size=4k", "cluster_size=1M", "preallocation=metadata")
		disk.canSnapshot, disk.canKeepBitmaps = true, options != "compat=0.10"
		g.drawImage(name, format, "-o "+options)
	case "overlay":
		disk.canSnapshot, disk.canKeepBitmaps = true, true
		g.drawOverlay(name)
	case "luks":
		format, source = pick(g, "raw", "qcow2"), source+encryption
		disk.canSnapshot = g.oneIn(2)
		line(&g.onA, "cp /var/lib/luks.$2 $1", name, format)
		line(&g.onB, pick(g, ":", "cp /var/lib/luks.$2 $1"), name, format)
	case "device":
		kind, format, source = "block", pick(g, "raw", "raw", "qcow2"), `<source dev='/dev/vg/`+name+`'/>`
		g.drawDevice("/dev/vg/"+name, format)
	case "data file":
		g.drawPrepared(name, format, "-o data_file="+lab.Images+"/"+name+".data")
	case "foreign":
		format = "qed" // QEMU migrates no guest that has any other open.
		g.drawPrepared(name, format, "")
	case "network":
		kind, format = "network", "raw"
		source = `<source protocol='nbd'><host transport='unix' socket='/run/` + name + `.sock'/></source>`
		g.drawPrepared(name, format, "")
		g.servers = append(g.servers, name)
	}
	driver := fmt.Sprintf("type='%s' cache='%s' discard='%s'", format, pick(g, "default", "none", "writethrough", "unsafe", "directsync"), pick(g, "ignore", "unmap"))
	line(&g.devices, `<disk type='$1'><driver $2/>$3<target dev='$4' bus='$5'/><alias name='$6'/></disk>`, kind, driver, source, disk.target, disk.bus, disk.alias)
	if disk.bus == "scsi" && !strings.Contains(g.devices.String(), "virtio-scsi") {
		line(&g.devices, `<controller type='scsi' model='virtio-scsi'/>`)
	}
	g.disks = append(g.disks, disk)
}

func creating(name, format, options string) string {
	return fmt.Sprintf("qemu-img create -q -f %s %s %s %s", format, options, name, drawnSize)
}

func (g *drawnGuest) drawImage(name, format, options string) {
	create := creating(name, format, options)
	line(&g.onA, create+"; "+g.scribbling(name, format))
	line(&g.onB, pick(g, ":", create, create, create+"; "+g.scribbling(name, format)))
}

func (g *drawnGuest) drawPrepared(name, format, options string) {
	create := creating(name, format, options) + "; chmod 666 " + name + "*"
	line(&g.onA, create+"; "+g.scribbling(name, format))
	line(&g.onB, create)
}

func (g *drawnGuest) drawDevice(path, format string) {
	g.volumes = append(g.volumes, path)
	create := ":"
	if format == "qcow2" {
		create = creating(path, format, "")
	}
	line(&g.onA, create+"; "+g.scribbling(path, format))
	line(&g.onB, pick(g, create, create+"; "+g.scribbling(path, format)))
}

// drawOverlay gives the destination each backing file, another of that name, or none.
func (g *drawnGuest) drawOverlay(name string) {
	var backing string
	isWhole := true
	for depth := range 1 + g.random.IntN(2) {
		file, format := fmt.Sprint(name, ".base", depth), "qcow2"
		if depth == 0 {
			format = pick(g, "raw", "raw", "qcow2", "qed")
		}
		create := creating(file, format, backing)
		same := create + "; " + g.scribbling(file, format)
		line(&g.onA, same)
		if isWhole = isWhole && !g.oneIn(4); isWhole {
			line(&g.onB, pick(g, same, same, create+"; "+g.scribbling(file, format)))
			g.others = append(g.others, file)
		}
		backing = fmt.Sprintf("-F %s -b %s", format, pick(g, "", lab.Images+"/")+file)
	}
	line(&g.onA, creating(name, "qcow2", backing))
	if isWhole {
		line(&g.onB, pick(g, ":", creating(name, "qcow2", backing), creating(name, "qcow2", backing), creating(name, "qcow2", "")))
	}
}

func (g *drawnGuest) drawISO() {
	const name = "media.iso"
	create := "truncate -s " + drawnSize + " " + name
	same := create + "; " + g.scribbling(name, "raw")
	line(&g.onA, same)
	there := pick(g, ":", create, same, same, create+"; "+g.scribbling(name, "raw"))
	line(&g.onB, there)
	if there != ":" && there != create {
		g.others = append(g.others, name)
	}
	g.hasISO = true
	line(&g.devices, `<disk type='file' device='cdrom'><source file='$1'/><target dev='sdf' bus='sata'/><alias name='$2'/></disk>`,
		lab.Images+"/"+name, isoAlias)
}

// drawHistory has the running guest write to its disks, around a snapshot or a checkpoint.
func (g *drawnGuest) drawHistory() {
	write := func() {
		for _, disk := range g.disks {
			line(&g.whileRunning, disk.writing(g.someWrite()))
		}
	}
	write()
	command, option := "", ""
	switch pick(g, "", "", "snapshot", "checkpoint") {
	case "snapshot":
		command, option = "virsh snapshot-create-as g s --disk-only", "snapshot"
	case "checkpoint":
		command, option = "virsh checkpoint-create-as g c", "checkpoint"
	}
	isWanted := false
	for _, disk := range g.disks {
		choice := "no"
		if option == "snapshot" && disk.canSnapshot || option == "checkpoint" && disk.canKeepBitmaps {
			choice, isWanted = map[string]string{"snapshot": "external", "checkpoint": "bitmap"}[option], true
		}
		command += fmt.Sprintf(" --diskspec %s,%s=%s", disk.target, option, choice)
	}
	if isWanted {
		line(&g.whileRunning, command)
		write()
	}
}

func (d drawnDisk) writing(command string) string {
	device := d.alias
	if d.bus == "virtio" {
		device = "/machine/peripheral/" + d.alias + "/virtio-backend"
	}
	return fmt.Sprintf(`test -z "$(virsh qemu-monitor-command --hmp g 'qemu-io -d %s "%s"' | tr -d '\r\n')"`, device, command)
}

func (g *drawnGuest) drawFlags(isNewQEMU bool) {
	streams := []string{"", "", "--parallel", "--parallel --parallel-connections 3", "--compressed", "--postcopy", "--postcopy --postcopy-after-precopy"}
	if isNewQEMU {
		streams = append(streams, "--parallel --compressed --comp-methods zstd", "--parallel --compressed --comp-methods zlib")
	}
	g.flags = strings.Fields(strings.Join([]string{
		"--live", pick(g, "--copy-storage-all", "--copy-storage-inc"), pick(g, "", "--p2p"), pick(g, "", "--persistent"),
		pick(g, "", "", "", "--tls", "--tls --tls-destination THERE.lab"), pick(g, "", "", "--copy-storage-synchronous-writes"), pick(g, streams...),
	}, " "))
}

func (g *drawnGuest) flagsFor(to *lab.Host) []string { return flagsFor(to, strings.Join(g.flags, " ")) }

func (g *drawnGuest) String() string {
	return fmt.Sprintf("by command: %t\nstop: %s\nflags: %s\non a:\n%s%son b:\n%sdefinition:\n%s%s",
		g.byCommand, g.stop, g.flags, &g.onA, &g.whileRunning, &g.onB, &g.machine, &g.devices)
}
