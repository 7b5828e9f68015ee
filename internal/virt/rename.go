package virt

import "slices"

// A NetworkKind is the type of an interface.
type NetworkKind string

// The kinds that name something of the host's.
const (
	VirtualNetwork NetworkKind = "network"
	Bridge         NetworkKind = "bridge"
	Macvtap        NetworkKind = "direct"
)

// A Network is what an interface is plugged into.
type Network struct {
	Kind NetworkKind
	Name string
}

// A Renaming gives the host's paths, networks and addresses in a definition other names, or returns them as they are.
type Renaming struct {
	Path    func(string) string
	Network func(Network) Network
	// Address may be nil.
	Address func(string) string
}

var networkAttributes = map[NetworkKind]string{VirtualNetwork: "network", Bridge: "bridge", Macvtap: "dev"}

// Apply takes any document with a domain in it.
func (r Renaming) Apply(document string) (string, error) {
	elements, err := findElements(document)
	if err != nil {
		return "", err
	}
	var replacements []replacement
	for _, e := range elements {
		if network, isPlug := networkOf(e); isPlug {
			replacements = append(replacements, replug(e, network, r.Network(network))...)
		} else {
			replacements = append(replacements, r.renameValues(e)...)
		}
	}
	return replace(document, replacements), nil
}

func networkOf(source *element) (network Network, isPlug bool) {
	if source.name != "source" || !source.parent.isDevice("interface") {
		return network, false
	}
	kind := NetworkKind(source.parent.get("type"))
	attribute, isPlug := networkAttributes[kind]
	return Network{kind, source.get(attribute)}, isPlug
}

func replug(source *element, from, to Network) []replacement {
	if to == from {
		return nil
	}
	// A running guest's XML also names the port and the bridge that its network gave it.
	source.unset("network", "portid", "bridge", "dev")
	if to.Kind != from.Kind {
		source.unset("portgroup")
	}
	source.set(networkAttributes[to.Kind], to.Name)
	source.parent.set("type", string(to.Kind))
	return []replacement{source.parent.newStartTag(), source.newStartTag()}
}

func (r Renaming) renameValues(e *element) (replacements []replacement) {
	isTagChanged := false
	for _, v := range e.values() {
		switch renamed := r.rename(e.kindAt(v.attribute), v.text); {
		case renamed == v.text:
		case v.attribute == inText:
			replacements = append(replacements, replacement{e.content, escaped(renamed)})
		default:
			e.set(v.attribute, renamed)
			isTagChanged = true
		}
	}
	if isTagChanged {
		replacements = append(replacements, e.newStartTag())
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
		return r.Network(Network{VirtualNetwork, name}).Name
	case kind == HostCard:
		return r.Network(Network{Macvtap, name}).Name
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
		Network: func(network Network) Network {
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

// Names returns those of the domain as it runs, as it is stored and as it was saved.
func (d Domain) Names() (names Names, err error) {
	for _, read := range []func() (string, error){d.MigratableXML, d.StoredXML, d.SavedXML} {
		document, err := read()
		if err != nil {
			return names, err
		}
		if err := names.Add(document); err != nil {
			return names, err
		}
	}
	return names, nil
}
