package domxml

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"libvirt.org/go/libvirtxml"
)

// An Isolation turns a guest's definition into that of a copy which can reach nothing of the guest's, or of its host's.
// It lists what the copy keeps, so that a kind of device which libvirt gains later is left out.
type Isolation struct {
	Name, UUID string
	// Directory is to have the firmware's variables.
	Directory string
	// Network takes all of its interfaces.
	Network string
	// Disks are by their targets.
	Disks map[string]Images
}

// Apply returns the copy's definition, and names what that leaves out.
func (i Isolation) Apply(document string) (isolated string, leftOut []string, err error) {
	var guest libvirtxml.Domain
	if err := guest.Unmarshal(document); err != nil {
		return "", nil, fmt.Errorf("read the definition: %w", err)
	}
	if guest.OS == nil || guest.Devices == nil {
		return "", nil, errors.New("the definition has no <os>, or no <devices>")
	}
	copied := i.machineOf(&guest)
	devices := isolatedDevices{Isolation: i}
	copied.Devices = devices.from(guest.Devices)
	if len(copied.Devices.Disks) < len(i.Disks) {
		return "", nil, errors.New("the definition lacks one of the disks")
	}
	if isolated, err = copied.Marshal(); err != nil {
		return "", nil, err
	}
	absent, err := absentElements(document, isolated)
	return isolated, append(devices.leftOut, absent...), err
}

func (i Isolation) machineOf(guest *libvirtxml.Domain) *libvirtxml.Domain {
	copied := &libvirtxml.Domain{
		Type: guest.Type, Name: i.Name, UUID: i.UUID,
		MaximumMemory: guest.MaximumMemory, Memory: guest.Memory, CurrentMemory: guest.CurrentMemory,
		VCPUs: guest.VCPUs, IOThreads: guest.IOThreads, IOThreadIDs: guest.IOThreadIDs,
		OS: i.bootOf(*guest.OS), Features: guest.Features, CPU: guest.CPU, Clock: guest.Clock, PM: guest.PM,
	}
	if guest.VCPU != nil {
		copied.VCPU = &libvirtxml.DomainVCPU{Current: guest.VCPU.Current, Value: guest.VCPU.Value}
	}
	if guest.GenID != nil {
		copied.GenID = &libvirtxml.DomainGenID{} // libvirt makes a new one.
	}
	for _, info := range guest.SysInfo {
		if info.SMBIOS == nil {
			continue
		}
		if system := info.SMBIOS.System; system != nil {
			isUUID := func(entry libvirtxml.DomainSysInfoEntry) bool { return entry.Name == "uuid" }
			system.Entry = slices.DeleteFunc(system.Entry, isUUID)
		}
		copied.SysInfo = append(copied.SysInfo, libvirtxml.DomainSysInfo{SMBIOS: info.SMBIOS})
	}
	return copied
}

// bootOf keeps the firmware and any kernel, which QEMU only reads.
func (i Isolation) bootOf(system libvirtxml.DomainOS) *libvirtxml.DomainOS {
	loader := cmp.Or(system.Loader, &libvirtxml.DomainLoader{})
	isFlash := loader.Type == "pflash"
	if isFlash {
		loader.Readonly = "yes"
	}
	hasVariables := (isFlash || system.Firmware == "efi") && loader.Type != "rom" && loader.Stateless != "yes"
	switch {
	case system.VarStore != nil:
		system.VarStore.Path = filepath.Join(i.Directory, varstoreFile)
	case system.NVRam != nil || hasVariables:
		system.NVRam = cmp.Or(system.NVRam, &libvirtxml.DomainNVRam{})
		system.NVRam.NVRam = filepath.Join(i.Directory, NVRAMFile)
		system.NVRam.Source = nil
	}
	return &system
}

// HasDisks reports whether a definition has a disk for each of these targets.
func (d *Definition) HasDisks(targets []string) bool {
	for _, target := range targets {
		if !slices.ContainsFunc(d.Disks, func(disk Disk) bool { return disk.Target == target }) {
			return false
		}
	}
	return true
}
