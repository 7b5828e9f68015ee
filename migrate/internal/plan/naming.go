package plan

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"handoff/internal/peers"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
)

// A Renamer gives a guest the destination's names.
type Renamer struct {
	protocol.Naming
	// kinds says what each network that the map leads to is on this host.
	kinds map[string][]domxml.NetworkKind
	// absentSource is "" unless the guest is to start here without its source, which has this name.
	absentSource string
}

// NewRenamer follows the source's map and, for what that leaves out, this host's own in reverse.
func NewRenamer(host *local.Host, peer string, naming protocol.Naming) (r *Renamer, err error) {
	naming.Map, err = naming.Map.Checked()
	if err != nil {
		return nil, err
	}
	naming.Map = naming.Map.Over(host.Settings().Maps[peer].Reversed())
	return &Renamer{Naming: naming}, nil
}

// NewLocalRenamer is for a guest whose source cannot be asked. So this host's own map comes before the source's last.
func NewLocalRenamer(host *local.Host, peer string, last peers.Map) *Renamer {
	naming := protocol.Naming{Map: host.Settings().Maps[peer].Reversed().Over(last)}
	return &Renamer{Naming: naming, absentSource: peer}
}

// FindNetworks lets a network become a bridge, or a bridge a network, where this host has only that.
func (r *Renamer) FindNetworks(conn *virt.Conn) {
	r.kinds = map[string][]domxml.NetworkKind{}
	for _, name := range r.Map.Networks {
		r.kinds[name] = conn.KindsOf(name)
	}
}

// Rename takes any document with the guest's domain in it.
func (r *Renamer) Rename(document string) (string, error) {
	if r.Map.IsEmpty() {
		return document, nil
	}
	return resource.Renaming{Path: r.renamePath, Network: r.renameNetwork, Address: r.renameAddress}.Apply(document)
}

// A source of an earlier release lists no names, so all count as the guest's own.

func (r *Renamer) renamePath(path string) string {
	if r.Own != nil && !slices.Contains(r.Own.Paths, path) {
		return path
	}
	return r.Map.Path(path)
}

func (r *Renamer) renameNetwork(network domxml.Network) domxml.Network {
	name, isMapped := r.Map.Networks[network.Name]
	if !isMapped || r.Own != nil && !slices.Contains(r.Own.Networks, network.Name) {
		return network
	}
	network.Name = name
	if kinds := r.kinds[name]; len(kinds) == 1 && network.Kind != domxml.Macvtap {
		network.Kind = kinds[0]
	}
	return network
}

func (r *Renamer) renameAddress(address string) string {
	if r.Own != nil && !slices.Contains(r.Own.Addresses, address) {
		return address
	}
	return r.Map.Address(address)
}

// DescribeLack takes the words for whatever has the need.
func (r *Renamer) DescribeLack(subject string, lack virt.Lack) string {
	if lack.Cause != nil {
		return fmt.Sprintf("%s needs %s, which libvirt cannot look for: %v", subject, lack.Need, lack.Cause)
	}
	return fmt.Sprintf("%s needs %s, which is not there; %s", subject, lack.Need, r.wayOut(lack.Need))
}

func (r *Renamer) wayOut(lack resource.Need) string {
	back := r.Map.Reversed()
	var flag, atSource string
	switch {
	case lack.Kind.IsNetwork():
		flag, atSource = "network", cmp.Or(back.Networks[lack.Name], lack.Name)
	case lack.Kind == resource.ListenAddress:
		flag, atSource = "address", back.Address(lack.Name)
	case lack.Kind.IsPath():
		flag, atSource = "path", back.Path(lack.Name)
	default:
		return "provide that there, or change the guest's <" + lack.Element + ">"
	}
	switch other := strings.ToUpper(flag); {
	case r.absentSource != "":
		return fmt.Sprintf("provide that, or name another with `handoff peer map %s --%s %s=%s`",
			r.absentSource, flag, other, atSource)
	case r.Destination == "":
		return "give the guest another with --xml"
	default:
		return fmt.Sprintf("provide that there, or name another at the source, with `handoff peer map %s --%s %s=%s`",
			r.Destination, flag, atSource, other)
	}
}
