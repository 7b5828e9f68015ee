package virt

import (
	"slices"
	"strings"
)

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

// A Renaming gives the host's paths and networks in a definition other names, or returns them as they are.
type Renaming struct {
	Path    func(string) string
	Network func(Network) Network
}

// These are the only places where a definition names the host's files. A path elsewhere may be the guest's own.
var (
	pathAttributes = map[string][]string{"source": {"file", "dev", "dir", "path"}, "log": {"file"}, "rom": {"file"}, "nvram": {"template"}}
	pathTexts      = []string{"nvram", "loader", "kernel", "initrd", "dtb"}

	networkAttributes = map[NetworkKind]string{VirtualNetwork: "network", Bridge: "bridge", Macvtap: "dev"}
)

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
			replacements = append(replacements, r.renamePaths(e)...)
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

func (r Renaming) renamePaths(e *element) (replacements []replacement) {
	isChanged := false
	for _, attribute := range pathAttributes[e.name] {
		if path := e.get(attribute); path != "" && r.Path(path) != path {
			e.set(attribute, r.Path(path))
			isChanged = true
		}
	}
	if isChanged {
		replacements = append(replacements, e.newStartTag())
	}
	if path := strings.TrimSpace(e.text); path != "" && slices.Contains(pathTexts, e.name) && r.Path(path) != path {
		replacements = append(replacements, replacement{e.content, escaped(r.Path(path))})
	}
	return replacements
}

// Names are the host's paths and networks that a guest's definitions name.
type Names struct {
	Paths    []string `json:"paths"`
	Networks []string `json:"networks"`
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
	}.Apply(document)
	for _, list := range []*[]string{&n.Paths, &n.Networks} {
		slices.Sort(*list)
		*list = slices.Compact(*list)
	}
	return err
}

// Names returns those of the domain as it runs and as it is stored.
func (d Domain) Names() (names Names, err error) {
	for _, read := range []func() (string, error){d.MigratableXML, d.StoredXML} {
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
