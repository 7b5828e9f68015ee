package virt

import (
	"errors"
	"fmt"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"
)

// Create starts a transient domain, which libvirt forgets when it stops.
func (c *Conn) Create(xml string) error {
	_, err := c.api.DomainCreateXML(xml, 0)
	return err
}

func isNoNetwork(err error) bool {
	answer, _ := errors.AsType[libvirt.Error](err)
	return answer.Code == uint32(libvirt.ErrNoNetwork)
}

// ProvideIsolatedNetwork starts a transient network with no address and no way out, unless the host has its own of that
// name. It refuses one that has a way out.
func (c *Conn) ProvideIsolatedNetwork(name string) error {
	network, err := c.api.NetworkLookupByName(name)
	if isNoNetwork(err) {
		xml, err := (&libvirtxml.Network{Name: name, IPv6: "yes", Bridge: &libvirtxml.NetworkBridge{STP: "off"}}).Marshal()
		if err == nil {
			_, err = c.api.NetworkCreateXML(xml)
		}
		return err
	} else if err != nil {
		return err
	}
	isActive, err := c.api.NetworkIsActive(network)
	if err != nil {
		return err
	}
	xml, err := c.api.NetworkGetXMLDesc(network, 0)
	if err != nil {
		return err
	}
	var parsed libvirtxml.Network
	if err := parsed.Unmarshal(xml); err != nil {
		return err
	}
	if parsed.Forward != nil {
		return fmt.Errorf("network %q is not isolated; take its <forward> out, or give it another name", name)
	}
	if isActive == 0 {
		return c.api.NetworkCreate(network)
	}
	return nil
}

// DestroyUnusedNetwork leaves a network that is persistent, or that a domain is connected to.
func (c *Conn) DestroyUnusedNetwork(name string) error {
	network, err := c.api.NetworkLookupByName(name)
	if isNoNetwork(err) {
		return nil
	} else if err != nil {
		return err
	}
	isPersistent, err := c.api.NetworkIsPersistent(network)
	if err != nil || isPersistent != 0 {
		return err
	}
	_, ports, err := c.api.NetworkListAllPorts(network, 1, 0)
	if err != nil || ports > 0 {
		return err
	}
	return c.api.NetworkDestroy(network)
}
