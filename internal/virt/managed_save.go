package virt

import (
	"fmt"

	"github.com/digitalocean/go-libvirt"

	"handoff/internal/virt/domxml"
)

// SavedXML returns the definition with which the domain's managed save would resume, or "" if it has none.
func (d Domain) SavedXML() (string, error) {
	if !domxml.HasManagedSave(d.Name()) {
		return "", nil
	}
	path := domxml.ManagedSavePath(d.Name())
	xml, err := d.conn.api.DomainSaveImageGetXMLDesc(path, uint32(libvirt.DomainSaveImageXMLSecure))
	if err != nil {
		return "", fmt.Errorf("read the guest's managed save, which `virsh managedsave-remove` would discard: %w", err)
	}
	return xml, nil
}

// EditManagedSave changes the XML with which a saved domain will resume. The domain need not be defined.
func (c *Conn) EditManagedSave(domain string, edit func(string) (string, error)) error {
	path := domxml.ManagedSavePath(domain)
	xml, err := c.api.DomainSaveImageGetXMLDesc(path, uint32(libvirt.DomainSaveImageXMLSecure))
	if err != nil {
		return err
	}
	edited, err := edit(xml)
	if err != nil || edited == xml {
		return err
	}
	return c.api.DomainSaveImageDefineXML(path, edited, 0)
}

// ManagedSave ends a paused guest's QEMU, and keeps its memory. With runs, its next start does not leave it paused.
func (d Domain) ManagedSave(runs bool) error {
	if runs {
		return d.conn.api.DomainManagedSave(d.handle, uint32(libvirt.DomainSaveRunning))
	}
	return d.conn.api.DomainManagedSave(d.handle, 0)
}

// RemoveManagedSave does nothing for a domain without one.
func (d Domain) RemoveManagedSave() error {
	if !domxml.HasManagedSave(d.Name()) {
		return nil
	}
	return d.conn.api.DomainManagedSaveRemove(d.handle, 0)
}
