package virt

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"libvirt.org/go/libvirtxml"
)

// A Lack is something that a domain needs, and this host does not have.
type Lack struct {
	// Thing is for people.
	Thing string
	// Network is its name, if it is a network or a bridge.
	Network string
}

// Lacks leaves out a domain's disks. libvirt would refuse the domain for the first of them.
func (c *Conn) Lacks(xml string) (lacks []Lack) {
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
			lacks = append(lacks, Lack{Thing: "the file " + path})
		}
	}
	for _, card := range domain.Devices.Interfaces {
		lacks = append(lacks, c.lackedNetwork(card.Source)...)
	}
	for _, disk := range domain.Devices.Disks {
		lacks = append(lacks, c.lackedSecrets(disk)...)
	}
	slices.SortFunc(lacks, func(a, b Lack) int { return strings.Compare(a.Thing, b.Thing) })
	return slices.Compact(lacks)
}

func (c *Conn) lackedNetwork(source *libvirtxml.DomainInterfaceSource) []Lack {
	switch {
	case source == nil:
	case source.Network != nil && !c.hasActiveNetwork(source.Network.Network):
		return []Lack{{fmt.Sprintf("an active network %q", source.Network.Network), source.Network.Network}}
	case source.Bridge != nil && !hasCard(source.Bridge.Bridge):
		return []Lack{{fmt.Sprintf("the bridge %q", source.Bridge.Bridge), source.Bridge.Bridge}}
	case source.Direct != nil && !hasCard(source.Direct.Dev):
		return []Lack{{fmt.Sprintf("the network card %q", source.Direct.Dev), source.Direct.Dev}}
	}
	return nil
}

// KindsOf says what a name stands for on this host: a network of libvirt's, a bridge, both or neither.
func (c *Conn) KindsOf(name string) (kinds []NetworkKind) {
	if _, err := c.api.NetworkLookupByName(name); err == nil {
		kinds = append(kinds, VirtualNetwork)
	}
	if hasCard(name) {
		kinds = append(kinds, Bridge)
	}
	return kinds
}

func hasCard(name string) bool {
	_, err := net.InterfaceByName(name)
	return err == nil
}

func (c *Conn) hasActiveNetwork(name string) bool {
	network, err := c.api.NetworkLookupByName(name)
	if err != nil {
		return false
	}
	active, err := c.api.NetworkIsActive(network)
	return err == nil && active == 1
}

func (c *Conn) lackedSecrets(disk libvirtxml.DomainDisk) (lacks []Lack) {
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
			lacks = append(lacks, Lack{Thing: "the secret " + formatUUID(id)})
		}
	}
	return lacks
}
