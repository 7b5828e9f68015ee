package domxml

import (
	"fmt"
	"slices"
	"strings"

	"handoff/internal/virt/internal/xmltree"
)

// An Interface is one of a domain's <interface> devices.
type Interface struct {
	MAC string
	Plug
	// Tap is the host's device for it, while the domain runs.
	Tap            string
	HasVirtualPort bool
	IsLinkDown     bool
	Filter         Filter
}

// A Filter is an interface's reference to an nwfilter.
type Filter struct {
	// Name is "" for an interface without one.
	Name string
	// SnoopsDHCP means that libvirt learns the interface's IP address from its leases, unless the reference states one.
	SnoopsDHCP bool
	// HasAddress means that it does state one.
	HasAddress bool
}

// A Plug is all that an interface's element says of the network that it is on.
type Plug struct {
	Kind      NetworkKind `json:"kind"`
	Name      string      `json:"name"`
	PortGroup string      `json:"portgroup,omitempty"`
	// Settings are the elements that only this network could honour, as XML.
	Settings string `json:"settings,omitempty"`
}

// An interfaceElement is an interface with its place in a document.
type interfaceElement struct {
	Interface
	device, source, link *xmltree.Element
	settings             []*xmltree.Element
}

func findInterfaces(document string) (nics []*interfaceElement, err error) {
	elements, err := xmltree.Find(document)
	for _, e := range elements {
		switch {
		case e.IsDevice("interface"):
			nic := &interfaceElement{device: e}
			nic.Kind = NetworkKind(e.Get("type"))
			nics = append(nics, nic)
		case len(nics) > 0:
			nics[len(nics)-1].take(document, e)
		}
	}
	return nics, err
}

// take passes over an element that is not the interface's.
func (i *interfaceElement) take(document string, e *xmltree.Element) {
	if e.Name == "inbound" && e.Get("floor") != "" {
		i.takeSetting(document, e.Parent) // Only a network of libvirt's can promise a floor.
	}
	if e.Name == "parameter" && e.Parent.Name == "filterref" && e.Parent.Parent == i.device {
		i.Filter.take(e.Get("name"), e.Get("value"))
	}
	if e.Parent != i.device {
		return
	}
	switch e.Name {
	case "filterref":
		i.Filter.Name = e.Get("filter")
	case "mac":
		i.MAC = strings.ToLower(e.Get("address"))
	case "source":
		i.source = e
		i.Name = e.Get(i.Kind.SourceAttribute())
		i.PortGroup = e.Get("portgroup")
	case "target":
		i.Tap = e.Get("dev")
	case "virtualport":
		i.HasVirtualPort = true
	case "link":
		i.link = e
		i.IsLinkDown = e.Get("state") == "down"
	case "vlan":
		i.takeSetting(document, e)
	}
}

func (f *Filter) take(parameter, value string) {
	switch parameter {
	case "CTRL_IP_LEARNING":
		f.SnoopsDHCP = strings.EqualFold(value, "dhcp")
	case "IP":
		f.HasAddress = true
	}
}

func (i *interfaceElement) takeSetting(document string, e *xmltree.Element) {
	if e.Parent == i.device {
		i.settings = append(i.settings, e)
		i.Settings += e.Whole.In(document)
	}
}

// Interfaces lists those of any document with a domain in it.
func Interfaces(document string) (nics []Interface, err error) {
	found, err := findInterfaces(document)
	for _, each := range found {
		nics = append(nics, each.Interface)
	}
	return nics, err
}

// Replug puts the interfaces with these MAC addresses on other networks. It leaves out an interface that is on none.
func Replug(document string, plugs map[string]Plug) (string, error) {
	nics, err := findInterfaces(document)
	if err != nil {
		return "", err
	}
	var replacements []xmltree.Replacement
	for _, nic := range nics {
		if plug, isMeant := plugs[nic.MAC]; isMeant && nic.source != nil {
			replacements = append(replacements, nic.replug(plug)...)
		}
	}
	return xmltree.Replace(document, replacements), nil
}

func (i *interfaceElement) replug(plug Plug) []xmltree.Replacement {
	source := fmt.Sprintf("<source %s='%s'", plug.Kind.SourceAttribute(), xmltree.Escape(plug.Name))
	if plug.PortGroup != "" {
		source += fmt.Sprintf(" portgroup='%s'", xmltree.Escape(plug.PortGroup))
	}
	i.device.Set("type", string(plug.Kind))
	replacements := []xmltree.Replacement{i.device.NewStartTag(), i.source.Whole.With(source + "/>" + plug.Settings)}
	for _, setting := range i.settings {
		replacements = append(replacements, setting.Whole.With(""))
	}
	return replacements
}

// RepluggedInterface returns the XML of one interface, on another network and with its link set.
func RepluggedInterface(document, mac string, plug Plug, isLinkDown bool) (string, error) {
	nics, err := findInterfaces(document)
	if err != nil {
		return "", err
	}
	i := slices.IndexFunc(nics, func(nic *interfaceElement) bool { return nic.MAC == mac && nic.source != nil })
	if i < 0 {
		return "", fmt.Errorf("the guest has no interface %s", mac)
	}
	nic := nics[i]
	state := "up"
	if isLinkDown {
		state = "down"
	}
	plug.Settings += "<link state='" + state + "'/>"
	if nic.link != nil {
		nic.settings = append(nic.settings, nic.link)
	}
	edited := xmltree.Replace(document, nic.replug(plug))
	span := nic.device.Whole
	span.To += int64(len(edited) - len(document))
	return span.In(edited), nil
}
