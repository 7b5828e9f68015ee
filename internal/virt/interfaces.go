package virt

import (
	"github.com/digitalocean/go-libvirt"

	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
)

// Interfaces returns the interfaces as they are now. One on a libvirt network that stands for a host's bridge
// shows as being on that bridge.
func (d Domain) Interfaces() ([]domxml.Interface, error) {
	document, err := d.conn.api.DomainGetXMLDesc(d.handle, 0)
	if err != nil {
		return nil, err
	}
	return domxml.Interfaces(document)
}

// Replug moves a running guest's interface to a network, and sets its link.
func (d Domain) Replug(mac string, plug domxml.Plug, isLinkDown bool) error {
	document, err := d.conn.api.DomainGetXMLDesc(d.handle, 0)
	if err != nil {
		return err
	}
	device, err := domxml.RepluggedInterface(document, mac, plug, isLinkDown)
	if err != nil {
		return err
	}
	return d.conn.api.DomainUpdateDeviceFlags(d.handle, device, libvirt.DomainDeviceModifyLive)
}

// Has reports whether an interface could be plugged in there now.
func (c *Conn) Has(plug domxml.Plug) bool {
	if plug.Kind == domxml.VirtualNetwork {
		return c.findActiveNetwork(plug.Name) == nil
	}
	return resource.HasInterface(plug.Name)
}
