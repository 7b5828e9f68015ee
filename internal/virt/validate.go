package virt

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"handoff/internal/virt/internal/xmltree"
)

// Validate returns what this host's libvirt has against a definition, and leaves nothing behind.
//
// libvirt has no call for that. But the last thing that it checks before it defines a domain is that the name is of one
// line. So we ask it to define one whose name is not, and see how far it gets. It logs that refusal.
func (c *Conn) Validate(xml string) error {
	elements, err := xmltree.Find(xml)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(elements, func(e *xmltree.Element) bool { return e.IsAt("domain/name") })
	if i < 0 {
		return errors.New("the domain has no name")
	}
	name := elements[i]
	twoLines := name.Content.With(xmltree.Escape(name.Text + "\n"))
	handle, err := c.api.DomainDefineXML(xmltree.Replace(xml, []xmltree.Replacement{twoLines}))
	if err == nil {
		return Domain{c, handle}.Undefine() // No libvirt up to 12.9 takes the name.
	}
	refusal, isRefusal := errors.AsType[libvirt.Error](err)
	switch {
	case !isRefusal:
		return err
	case refusal.Code == uint32(libvirt.ErrXMLDetail) && strings.Contains(refusal.Message, "\n"):
		return c.checkFirmware(xml)
	}
	return errors.New(strings.ReplaceAll(refusal.Message, name.Text+"\n", name.Text))
}

func optional(text string) libvirt.OptString {
	if text == "" {
		return nil
	}
	return libvirt.OptString{text}
}

// A hypervisor is what libvirt wants to know before it says what it can do for a domain.
type hypervisor struct{ emulator, arch, machine, kind libvirt.OptString }

func parseForHypervisor(xml string) (domain libvirtxml.Domain, h hypervisor, ok bool) {
	if domain.Unmarshal(xml) != nil || domain.Devices == nil || domain.OS == nil || domain.OS.Type == nil {
		return domain, h, false
	}
	h = hypervisor{
		emulator: optional(domain.Devices.Emulator), arch: optional(domain.OS.Type.Arch),
		machine: optional(domain.OS.Type.Machine), kind: optional(domain.Type),
	}
	return domain, h, true
}

// checkFirmware is for a domain that lets libvirt choose its firmware, which libvirt may put off until the start.
func (c *Conn) checkFirmware(xml string) error {
	domain, h, ok := parseForHypervisor(xml)
	if !ok || domain.OS.Firmware == "" || domain.OS.Loader != nil && domain.OS.Loader.Path != "" {
		return nil
	}
	described, err := c.api.ConnectGetDomainCapabilities(h.emulator, h.arch, h.machine, h.kind, 0)
	if err != nil {
		return err
	}
	var capabilities libvirtxml.DomainCaps
	if err := capabilities.Unmarshal(described); err != nil || capabilities.OS == nil {
		return err
	}
	for _, enum := range capabilities.OS.Enums {
		if enum.Name == "firmware" && !slices.Contains(enum.Values, domain.OS.Firmware) {
			return fmt.Errorf("it has no %q firmware for this machine type", domain.OS.Firmware)
		}
	}
	return nil
}

// CompareCPU returns what this host's CPU lacks of the model that a domain asks for.
// libvirt's answer is stricter than its check when it starts a domain.
func (c *Conn) CompareCPU(xml string) error {
	domain, h, ok := parseForHypervisor(xml)
	cpu := domain.CPU
	if !ok || domain.Type != "kvm" || cpu == nil || cpu.Model == nil || cpu.Model.Value == "" || cpu.Check == "none" {
		return nil
	}
	wanted, err := cpu.Marshal()
	if err != nil {
		return err
	}
	const flags = uint32(libvirt.ConnectCompareCPUFailIncompatible)
	_, err = c.api.ConnectCompareHypervisorCPU(h.emulator, h.arch, h.machine, h.kind, wanted, flags)
	return err
}
