package domxml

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

var sourceAttributes = map[NetworkKind]string{VirtualNetwork: "network", Bridge: "bridge", Macvtap: "dev"}

// SourceAttribute returns the attribute of <source> that names the network. It is "" for any other kind than these.
func (k NetworkKind) SourceAttribute() string { return sourceAttributes[k] }
