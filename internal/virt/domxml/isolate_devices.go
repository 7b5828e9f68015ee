package domxml

import (
	"errors"
	"maps"
	"slices"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/virt/internal/xmltree"
)

// isolatedDevices are the devices of an Isolation, while they are chosen.
type isolatedDevices struct {
	Isolation
	leftOut []string
}

func (d *isolatedDevices) from(guest *libvirtxml.DomainDeviceList) *libvirtxml.DomainDeviceList {
	return &libvirtxml.DomainDeviceList{
		Emulator: guest.Emulator, Controllers: guest.Controllers, Hubs: guest.Hubs, Panics: guest.Panics,
		MemBalloon: guest.MemBalloon, IOMMU: guest.IOMMU, IOMMUs: guest.IOMMUs,

		Disks:      isolateEach(guest.Disks, d.disk),
		Interfaces: isolateEach(guest.Interfaces, d.networkInterface),
		Serials:    isolateEach(guest.Serials, isolatedSerial),
		Consoles:   isolateEach(guest.Consoles, isolatedConsole),
		Channels:   isolateEach(guest.Channels, isolatedChannel),
		Inputs:     isolateEach(guest.Inputs, isolatedInput),
		TPMs:       isolateEach(guest.TPMs, isolatedTPM),
		Graphics:   isolateEach(guest.Graphics[:min(len(guest.Graphics), 1)], isolatedGraphics),
		Videos:     isolateEach(guest.Videos, isolatedVideo),
		RNGs:       isolateEach(guest.RNGs, isolatedRNG),
		Memorydevs: isolateEach(guest.Memorydevs, isolatedMemory),
	}
}

// isolateEach leaves out the devices for which isolate returns nil.
func isolateEach[Device any](devices []Device, isolate func(Device) *Device) (kept []Device) {
	for _, device := range devices {
		if isolated := isolate(device); isolated != nil {
			kept = append(kept, *isolated)
		}
	}
	return kept
}

func (d *isolatedDevices) disk(guest libvirtxml.DomainDisk) *libvirtxml.DomainDisk {
	if guest.Target == nil {
		return nil
	}
	images, isKept := d.Disks[guest.Target.Dev]
	if !isKept {
		d.leftOut = append(d.leftOut, "disk "+guest.Target.Dev)
		return nil
	}
	chain := images.elements()
	return &libvirtxml.DomainDisk{
		Device: "disk", Model: guest.Model, Target: guest.Target, Address: guest.Address, Boot: guest.Boot,
		Driver: &libvirtxml.DomainDiskDriver{Name: "qemu", Type: chain.Format.Type},
		Source: chain.Source, BackingStore: chain.BackingStore, Geometry: guest.Geometry, BlockIO: guest.BlockIO,
		Serial: guest.Serial, WWN: guest.WWN, Vendor: guest.Vendor, Product: guest.Product,
	}
}

func (d *isolatedDevices) networkInterface(guest libvirtxml.DomainInterface) *libvirtxml.DomainInterface {
	return &libvirtxml.DomainInterface{
		MAC: guest.MAC, Model: guest.Model, Address: guest.Address, ACPI: guest.ACPI, Boot: guest.Boot,
		Source: &libvirtxml.DomainInterfaceSource{Network: &libvirtxml.DomainInterfaceSourceNetwork{Network: d.Network}},
	}
}

func newTerminal() *libvirtxml.DomainChardevSource {
	return &libvirtxml.DomainChardevSource{Pty: &libvirtxml.DomainChardevSourcePty{}}
}

func isolatedSerial(guest libvirtxml.DomainSerial) *libvirtxml.DomainSerial {
	return &libvirtxml.DomainSerial{Source: newTerminal(), Target: guest.Target, Address: guest.Address}
}

func isolatedConsole(guest libvirtxml.DomainConsole) *libvirtxml.DomainConsole {
	return &libvirtxml.DomainConsole{Source: newTerminal(), Target: guest.Target, Address: guest.Address}
}

// isolatedChannel keeps one such as the guest agent's, on a socket that libvirt chooses.
func isolatedChannel(guest libvirtxml.DomainChannel) *libvirtxml.DomainChannel {
	isSocket := guest.Source != nil && guest.Source.UNIX != nil
	if !isSocket || guest.Target == nil || guest.Target.VirtIO == nil {
		return nil
	}
	guest.Target.VirtIO.State = ""
	socket := &libvirtxml.DomainChardevSource{UNIX: &libvirtxml.DomainChardevSourceUNIX{}}
	return &libvirtxml.DomainChannel{Source: socket, Target: guest.Target, Address: guest.Address}
}

func isolatedInput(guest libvirtxml.DomainInput) *libvirtxml.DomainInput {
	if !slices.Contains([]string{"mouse", "tablet", "keyboard"}, guest.Type) {
		return nil
	}
	return &libvirtxml.DomainInput{Type: guest.Type, Bus: guest.Bus, Model: guest.Model, Address: guest.Address}
}

// isolatedTPM has its state where libvirt keeps that for the copy's UUID, and removes it.
func isolatedTPM(guest libvirtxml.DomainTPM) *libvirtxml.DomainTPM {
	if guest.Backend == nil || guest.Backend.Emulator == nil {
		return nil
	}
	emulator := &libvirtxml.DomainTPMBackendEmulator{
		Version: guest.Backend.Emulator.Version, Encryption: guest.Backend.Emulator.Encryption,
	}
	backend := &libvirtxml.DomainTPMBackend{Emulator: emulator}
	return &libvirtxml.DomainTPM{Model: guest.Model, Backend: backend, Address: guest.Address}
}

// isolatedGraphics needs no password, since only root can reach its socket.
func isolatedGraphics(libvirtxml.DomainGraphic) *libvirtxml.DomainGraphic {
	socket := libvirtxml.DomainGraphicListener{Socket: &libvirtxml.DomainGraphicListenerSocket{}}
	return &libvirtxml.DomainGraphic{VNC: &libvirtxml.DomainGraphicVNC{Listeners: []libvirtxml.DomainGraphicListener{socket}}}
}

func isolatedVideo(guest libvirtxml.DomainVideo) *libvirtxml.DomainVideo {
	guest.Model.Accel = nil
	guest.Model.Blob = ""
	return &libvirtxml.DomainVideo{Model: guest.Model, Address: guest.Address}
}

func isolatedRNG(guest libvirtxml.DomainRNG) *libvirtxml.DomainRNG {
	backend := &libvirtxml.DomainRNGBackend{Random: &libvirtxml.DomainRNGBackendRandom{Device: "/dev/urandom"}}
	return &libvirtxml.DomainRNG{Model: guest.Model, Backend: backend, Address: guest.Address}
}

func isolatedMemory(guest libvirtxml.DomainMemorydev) *libvirtxml.DomainMemorydev {
	if guest.Model != "dimm" && guest.Model != "virtio-mem" {
		return nil
	}
	return &libvirtxml.DomainMemorydev{Model: guest.Model, Target: guest.Target, Address: guest.Address}
}

// unremarkable elements name no resource, or are named otherwise.
var unremarkable = []string{
	"disk", "title", "description", "metadata", "on_poweroff", "on_reboot", "on_crash", "resource", "seclabel", "audio",
}

// absentElements names each kind of setting and of device of which a copy has fewer than its guest.
func absentElements(guest, copied string) (absent []string, err error) {
	before, beforeErr := countElements(guest)
	after, afterErr := countElements(copied)
	for _, name := range slices.Sorted(maps.Keys(before)) {
		if after[name] < before[name] && !slices.Contains(unremarkable, name) {
			absent = append(absent, "<"+name+">")
		}
	}
	return absent, errors.Join(beforeErr, afterErr)
}

func countElements(document string) (map[string]int, error) {
	elements, err := xmltree.FindAll(document)
	counts := map[string]int{}
	for _, e := range elements {
		if e.Parent != nil && (e.Parent.IsAt("domain") || e.Parent.IsAt("domain/devices")) {
			counts[e.Name]++
		}
	}
	return counts, err
}
