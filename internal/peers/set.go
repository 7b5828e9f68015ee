// Package peers knows the hosts that guests may go to and come from.
//
//	set.go        all peers of a host, and who has shown a key or a certificate
//	peer.go       a paired peer and its file; address.go and keys.go check its parts
//	authority.go  the CA that vouches for the peers of a fleet
//	route.go      which peer a name or an address means; stock.go, which hosts are left to stock libvirt
//	link.go       how a link to a peer is opened and accepted
//	map.go        what a peer calls this host's paths, networks and addresses; map_file.go stores that
//
// The package groups, beneath it, says which guests may share content.
package peers

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"handoff/internal/link"
)

// A Set is a host's peers, with what it needs to authenticate itself to them. It does not change once it is in use:
// a reload of the configuration makes a new one.
type Set struct {
	// Identity is this host's own key.
	Identity *link.Identity
	// Peers are the paired ones, in order of name.
	Peers []Peer
	// Maps has each peer's map, by the peer's name.
	Maps map[string]Map
	// Authority is nil without a CA.
	Authority *Authority
	// FleetPort is the port of the peers that the CA vouches for. The hosts of a fleet all listen on the same one.
	FleetPort string
}

// signedPrefix starts the name of a peer that the CA vouches for. No other name has a colon.
const signedPrefix = "ca:"

// IsSigned reports whether a peer's name is that of one that the CA vouches for.
func IsSigned(peer string) bool { return strings.HasPrefix(peer, signedPrefix) }

func (s *Set) findPeer(match func(Peer) bool) (Peer, bool) {
	if i := slices.IndexFunc(s.Peers, match); i >= 0 {
		return s.Peers[i], true
	}
	return Peer{}, false
}

// PeerNamed finds a paired peer by its name, or any peer by the name that Route or PeerWith gave it.
func (s *Set) PeerNamed(name string) (Peer, bool) {
	if host, signed := strings.CutPrefix(name, signedPrefix); signed {
		peer := Peer{Name: name, Address: net.JoinHostPort(host, s.FleetPort)}
		return peer, s.Authority != nil && s.Authority.allows(host)
	}
	return s.findPeer(func(p Peer) bool { return p.Name == name })
}

// PeerWith returns the name of the peer that has shown a credential.
func (s *Set) PeerWith(shown link.Credential) (string, error) {
	if shown.Chain == nil {
		if peer, known := s.findPeer(func(p Peer) bool { return p.Fingerprint == shown.Key }); known {
			return peer.Name, nil
		}
		return "", fmt.Errorf("key %s is not a peer's", shown.Key)
	}
	if s.Authority == nil {
		return "", errors.New("no CA is configured")
	}
	host, err := s.Authority.hostOf(shown.Chain)
	return signedPrefix + host, err
}
