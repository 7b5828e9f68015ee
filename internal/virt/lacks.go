package virt

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
)

// A Lack is a need that this host does not meet.
type Lack struct {
	resource.Need
	// Cause is nil unless libvirt could not look for it, as when the daemon for such things does not run.
	Cause error
}

// Lacks reports whether this host is without something. That is never so of an Image or an UnknownFile.
func (c *Conn) Lacks(ctx context.Context, need resource.Need) (Lack, bool) {
	var err error
	switch need.Kind {
	case resource.ActiveNetwork:
		err = c.findActiveNetwork(need.Name)
	case resource.NetworkFilter:
		_, err = c.api.NwfilterLookupByName(need.Name)
	case resource.Secret, resource.SecretUsage:
		err = c.findSecret(need)
	case resource.PortGroup:
		return Lack{Need: need}, c.lacksPortGroup(need.Name)
	case resource.SecurityModel:
		return Lack{Need: need}, c.lacksSecurityModel(need.Name)
	default:
		return Lack{Need: need}, need.IsMissing(ctx)
	}
	answer, _ := errors.AsType[libvirt.Error](err)
	absences := []libvirt.ErrorNumber{libvirt.ErrNoNetwork, libvirt.ErrNoNwfilter, libvirt.ErrNoSecret}
	if slices.Contains(absences, libvirt.ErrorNumber(answer.Code)) {
		return Lack{Need: need}, true
	}
	return Lack{Need: need, Cause: err}, err != nil
}

// KindsOf says what a name stands for on this host: a network of libvirt's, a bridge, both or neither.
func (c *Conn) KindsOf(name string) (kinds []domxml.NetworkKind) {
	if _, err := c.api.NetworkLookupByName(name); err == nil {
		kinds = append(kinds, domxml.VirtualNetwork)
	}
	if resource.HasInterface(name) {
		kinds = append(kinds, domxml.Bridge)
	}
	return kinds
}

func (c *Conn) findActiveNetwork(name string) error {
	network, err := c.api.NetworkLookupByName(name)
	if err != nil {
		return err
	}
	active, err := c.api.NetworkIsActive(network)
	if err == nil && active == 0 {
		return libvirt.Error{Code: uint32(libvirt.ErrNoNetwork)}
	}
	return err
}

// lacksPortGroup is false if the network is not there, which is a lack of its own.
func (c *Conn) lacksPortGroup(name string) bool {
	networkName, group, _ := strings.Cut(name, "/")
	network, err := c.api.NetworkLookupByName(networkName)
	if err != nil {
		return false
	}
	var parsed libvirtxml.Network
	xml, err := c.api.NetworkGetXMLDesc(network, 0)
	if err != nil || parsed.Unmarshal(xml) != nil {
		return false
	}
	isWanted := func(each libvirtxml.NetworkPortGroup) bool { return each.Name == group }
	return !slices.ContainsFunc(parsed.PortGroups, isWanted)
}

var secretUsageTypes = map[string]libvirt.SecretUsageType{
	"volume": libvirt.SecretUsageTypeVolume,
	"ceph":   libvirt.SecretUsageTypeCeph,
	"iscsi":  libvirt.SecretUsageTypeIscsi,
}

func (c *Conn) findSecret(need resource.Need) error {
	if need.Kind == resource.SecretUsage {
		kind, usage, _ := strings.Cut(need.Name, " ")
		_, err := c.api.SecretLookupByUsage(int32(secretUsageTypes[kind]), usage)
		return err
	}
	id, err := domxml.ParseUUID(need.Name)
	if err != nil {
		return err
	}
	_, err = c.api.SecretLookupByUUID(libvirt.UUID(id))
	return err
}

func (c *Conn) lacksSecurityModel(name string) bool {
	var capabilities libvirtxml.Caps
	xml, err := c.api.ConnectGetCapabilities()
	if name == "none" || err != nil || capabilities.Unmarshal(xml) != nil {
		return false
	}
	isWanted := func(model libvirtxml.CapsHostSecModel) bool { return model.Name == name }
	return !slices.ContainsFunc(capabilities.Host.SecModel, isWanted)
}
