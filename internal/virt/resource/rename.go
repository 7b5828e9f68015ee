package resource

import (
	"slices"

	"handoff/internal/virt/domxml"
	"handoff/internal/virt/internal/xmltree"
)

// A Renaming gives the host's paths, networks and addresses in a definition other names, or returns them as they are.
type Renaming struct {
	Path    func(string) string
	Network func(domxml.Network) domxml.Network
	// Address may be nil.
	Address func(string) string
}

// Apply takes any document with a domain in it.
func (r Renaming) Apply(document string) (string, error) {
	elements, err := xmltree.Find(document)
	if err != nil {
		return "", err
	}
	var replacements []xmltree.Replacement
	for _, e := range elements {
		if network, isPlug := networkOf(e); isPlug {
			replacements = append(replacements, replug(e, network, r.Network(network))...)
		} else {
			replacements = append(replacements, r.renameValues(e)...)
		}
	}
	return xmltree.Replace(document, replacements), nil
}

func networkOf(source *xmltree.Element) (network domxml.Network, isPlug bool) {
	if source.Name != "source" || !source.Parent.IsDevice("interface") {
		return network, false
	}
	kind := domxml.NetworkKind(source.Parent.Get("type"))
	attribute := kind.SourceAttribute()
	return domxml.Network{Kind: kind, Name: source.Get(attribute)}, attribute != ""
}

func replug(source *xmltree.Element, from, to domxml.Network) []xmltree.Replacement {
	if to == from {
		return nil
	}
	// A running guest's XML also names the port and the bridge that its network gave it.
	source.Unset("network", "portid", "bridge", "dev")
	if to.Kind != from.Kind {
		source.Unset("portgroup")
	}
	source.Set(to.Kind.SourceAttribute(), to.Name)
	source.Parent.Set("type", string(to.Kind))
	return []xmltree.Replacement{source.Parent.NewStartTag(), source.NewStartTag()}
}

func (r Renaming) renameValues(e *xmltree.Element) (replacements []xmltree.Replacement) {
	isTagChanged := false
	for _, v := range valuesOf(e) {
		switch renamed := r.rename(kindAt(e, v.attribute), v.text); {
		case renamed == v.text:
		case v.attribute == inText:
			replacements = append(replacements, e.Content.With(xmltree.Escape(renamed)))
		default:
			e.Set(v.attribute, renamed)
			isTagChanged = true
		}
	}
	if isTagChanged {
		replacements = append(replacements, e.NewStartTag())
	}
	return replacements
}

func (r Renaming) rename(kind NeedKind, name string) string {
	switch {
	case kind.IsPath():
		return r.Path(name)
	case kind == ListenAddress && r.Address != nil:
		return r.Address(name)
	case kind == ActiveNetwork:
		return r.Network(domxml.Network{Kind: domxml.VirtualNetwork, Name: name}).Name
	case kind == HostInterface:
		return r.Network(domxml.Network{Kind: domxml.Macvtap, Name: name}).Name
	}
	return name
}

// Names are the host's paths, networks and addresses that a guest's definitions name.
type Names struct {
	Paths     []string `json:"paths"`
	Networks  []string `json:"networks"`
	Addresses []string `json:"addresses,omitempty"`
}

// Add adds those of a document, which may be "".
func (n *Names) Add(document string) error {
	_, err := Renaming{
		Path: func(path string) string {
			n.Paths = append(n.Paths, path)
			return path
		},
		Network: func(network domxml.Network) domxml.Network {
			n.Networks = append(n.Networks, network.Name)
			return network
		},
		Address: func(address string) string {
			n.Addresses = append(n.Addresses, address)
			return address
		},
	}.Apply(document)
	for _, list := range []*[]string{&n.Paths, &n.Networks, &n.Addresses} {
		slices.Sort(*list)
		*list = slices.Compact(*list)
	}
	return err
}
