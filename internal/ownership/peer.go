package ownership

import (
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/internal/peers"
)

// A Peer is a host as a record names it. Its key says which host is meant, whatever that is called later.
type Peer struct {
	// Name is the one that it had at the time.
	Name string `json:"name"`
	// Key is absent for a host that the CA vouches for, whose name is in its certificate.
	Key link.Fingerprint `json:"key,omitzero"`
}

// PeerNamed returns the peer that has a name now.
func PeerNamed(settings *config.Config, name string) Peer {
	peer, _ := settings.PeerNamed(name) // One that has just been removed has no key.
	return Peer{Name: name, Key: peer.Fingerprint}
}

// PeerOf returns the peer of a job.
func PeerOf(order control.JobOrder) Peer { return Peer{Name: order.Peer, Key: order.PeerKey} }

// Find returns the name that the host has now, if it is still a peer. Otherwise it returns the old name.
func (p Peer) Find(settings *config.Config) (name string, isPeer bool) {
	namesake, isKnown := settings.PeerNamed(p.Name)
	if p.Key == (link.Fingerprint{}) || namesake.Fingerprint == p.Key {
		return p.Name, isKnown
	}
	for _, peer := range settings.Peers {
		if peer.Fingerprint == p.Key {
			return peer.Name, true
		}
	}
	for _, peer := range settings.Peers {
		if peer.HasHadKey(p.Key) {
			return peer.Name, true
		}
	}
	return p.Name, false
}

// NameIn is Find without the check. If no peer has had the key, the result is the old name, which may now mean
// the same host with a new key.
func (p Peer) NameIn(settings *config.Config) string {
	name, _ := p.Find(settings)
	return name
}

// Is reports whether a configured peer is this host.
func (p Peer) Is(peer peers.Peer) bool {
	if p.Key == (link.Fingerprint{}) {
		return p.Name == peer.Name
	}
	return peer.HasHadKey(p.Key)
}
