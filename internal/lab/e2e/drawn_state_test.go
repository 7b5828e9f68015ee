package e2e

import (
	"fmt"
	"slices"

	"handoff/internal/lab"
)

// The bridges of a differential site.
const (
	commonBridge = "br-common"
	bridgeOfA    = "br-a"
)

// A pendingChange gives a drive another image at the next boot.
type pendingChange struct {
	alias string
	// image is empty if the drive goes, or is emptied.
	image string
}

func withoutDetached(disks []drawnDisk, pending []pendingChange) []drawnDisk {
	return slices.DeleteFunc(slices.Clone(disks), func(disk drawnDisk) bool {
		return slices.Contains(pending, pendingChange{alias: disk.alias})
	})
}

func (g *drawnGuest) isPersistent() bool { return slices.Contains(g.flags, "--persistent") }

func (g *drawnGuest) drawWay() {
	g.byCommand = !g.oneIn(3)
	if !g.byCommand {
		return
	}
	g.stop = pick(g, "", "", "destroy", "destroy", "managedsave")
	if !g.isPersistent() {
		g.flags = append(g.flags, "--persistent")
	}
}

// drawState gives the guest things that libvirt keeps beside its disks.
func (g *drawnGuest) drawState() {
	g.hasNVRAM = g.oneIn(5)
	if g.hasNVRAM {
		line(&g.machine, pick(g, `<os firmware='efi'/>`, `<os>
			<loader readonly='yes' type='pflash'>/usr/share/OVMF/OVMF_CODE_4M.fd</loader>
			<nvram template='/usr/share/OVMF/OVMF_VARS_4M.fd'/></os>`))
	}
	// libvirt deletes a transient guest's TPM state when it stops.
	g.hasTPM = g.isPersistent() && g.oneIn(10)
	if g.hasTPM {
		line(&g.devices, `<tpm model='tpm-tis'><backend type='emulator' version='2.0'/></tpm>`)
	}
	if g.byCommand && g.oneIn(2) {
		line(&g.whileRunning, "virsh autostart g")
	}
}

func (g *drawnGuest) drawPendingChanges() {
	if !g.isPersistent() {
		return
	}
	if g.oneIn(3) {
		g.drawAttachedDisk()
	}
	if len(g.disks) > 1 && g.oneIn(4) {
		detached := g.disks[g.random.IntN(len(g.disks))]
		line(&g.whileRunning, "virsh detach-disk --config g $1", detached.target)
		g.pending = append(g.pending, pendingChange{alias: detached.alias})
	}
	if g.hasISO && g.oneIn(3) {
		g.drawChangedMedia()
	}
	if g.oneIn(5) {
		bridge := pick(g, commonBridge, commonBridge, bridgeOfA)
		line(&g.whileRunning, "virsh attach-interface --config g bridge $1 --model virtio", bridge)
	}
	if g.oneIn(2) {
		line(&g.whileRunning, "virsh desc --config --title g pending")
	}
}

// drawAttachedDisk may give its name to another guest's disk at the destination.
func (g *drawnGuest) drawAttachedDisk() {
	const name, alias, path = "late", "ua-late", lab.Images + "/late"
	format := pick(g, "raw", "qcow2")
	create := creating(name, format, "")
	line(&g.onA, create+"; "+g.scribbling(name, format))
	line(&g.whileRunning, "virsh attach-disk --config g $1 vdz --subdriver $2 --alias $3", path, format, alias)
	g.pending = append(g.pending, pendingChange{alias, path})
	switch pick(g, "nothing", "nothing", "blank", "neighbour") {
	case "blank":
		line(&g.onB, create)
	case "neighbour":
		line(&g.onB, create+"; "+g.scribbling(name, format))
		line(&g.onB, `echo "$1" >/run/neighbour.xml; virsh define /run/neighbour.xml`, neighbourXML(lab.Disk{Path: path, Format: format}))
		g.others = append(g.others, name)
	}
}

func neighbourXML(disk lab.Disk) string {
	return fmt.Sprintf(`<domain type='qemu'><name>neighbour</name><memory>16384</memory>
		<os><type arch='x86_64'>hvm</type></os><devices>%s</devices></domain>`, disk.XML(0))
}

func (g *drawnGuest) drawChangedMedia() {
	if g.oneIn(2) {
		line(&g.whileRunning, "virsh change-media --config g sdf --eject")
		g.pending = append(g.pending, pendingChange{alias: isoAlias})
		return
	}
	const name, path = "next.iso", lab.Images + "/next.iso"
	create := "truncate -s " + drawnSize + " " + name
	same := create + "; " + g.scribbling(name, "raw")
	line(&g.onA, same)
	there := pick(g, ":", same, create+"; "+g.scribbling(name, "raw"))
	line(&g.onB, there)
	if there != ":" {
		g.others = append(g.others, name)
	}
	line(&g.whileRunning, "virsh change-media --config g sdf --update $1", path)
	g.pending = append(g.pending, pendingChange{isoAlias, path})
}
