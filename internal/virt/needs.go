package virt

import (
	"fmt"
	"net"
	"os"
	"slices"

	"libvirt.org/go/libvirtxml"
)

// Lacks names what a domain needs, other than its disks, and this host does not have.
// libvirt would refuse the domain for the first of them.
func (c *Conn) Lacks(xml string) (lacks []string) {
	var domain libvirtxml.Domain
	if domain.Unmarshal(xml) != nil || domain.Devices == nil || domain.OS == nil {
		return nil
	}
	files := []string{domain.Devices.Emulator, domain.OS.Kernel, domain.OS.Initrd}
	if domain.OS.Loader != nil {
		files = append(files, domain.OS.Loader.Path)
	}
	for _, path := range files {
		if _, err := os.Stat(path); path != "" && err != nil {
			lacks = append(lacks, "the file "+path)
		}
	}
	for _, card := range domain.Devices.Interfaces {
		lacks = append(lacks, c.lackedNetwork(card.Source))
	}
	for _, disk := range domain.Devices.Disks {
		lacks = append(lacks, c.lackedSecrets(disk)...)
	}
	slices.Sort(lacks)
	return slices.DeleteFunc(slices.Compact(lacks), func(lack string) bool { return lack == "" })
}

func (c *Conn) lackedNetwork(source *libvirtxml.DomainInterfaceSource) string {
	switch {
	case source == nil:
	case source.Network != nil && !c.hasActiveNetwork(source.Network.Network):
		return fmt.Sprintf("an active network %q", source.Network.Network)
	case source.Bridge != nil:
		if _, err := net.InterfaceByName(source.Bridge.Bridge); err != nil {
			return fmt.Sprintf("the bridge %q", source.Bridge.Bridge)
		}
	}
	return ""
}

func (c *Conn) hasActiveNetwork(name string) bool {
	network, err := c.api.NetworkLookupByName(name)
	if err != nil {
		return false
	}
	active, err := c.api.NetworkIsActive(network)
	return err == nil && active == 1
}

func (c *Conn) lackedSecrets(disk libvirtxml.DomainDisk) (lacks []string) {
	encryption := disk.Encryption
	if encryption == nil && disk.Source != nil {
		encryption = disk.Source.Encryption
	}
	if encryption == nil {
		return nil
	}
	for _, secret := range encryption.Secrets {
		id, err := parseUUID(secret.UUID)
		if err != nil {
			continue // It is named by its usage.
		}
		if _, err := c.api.SecretLookupByUUID(id); err != nil {
			lacks = append(lacks, "the secret "+formatUUID(id))
		}
	}
	return lacks
}
