package peers

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

// Route returns the name of the peer that is meant by a name, a host name or an address.
// Further aliases of the same host may follow.
func (s *Set) Route(ctx context.Context, aliases ...string) (string, error) {
	for i := range aliases {
		aliases[i] = strings.Trim(strings.TrimSpace(aliases[i]), "[]")
	}
	if host, isSigned := strings.CutPrefix(aliases[0], signedPrefix); isSigned && isHost(host) {
		if peer, known := s.PeerNamed(aliases[0]); known {
			return peer.Name, nil
		}
	}
	isAlias := func(name string) bool {
		return slices.ContainsFunc(aliases, func(alias string) bool { return strings.EqualFold(alias, name) })
	}
	if peer, known := s.findPeer(func(p Peer) bool { return isAlias(p.Name) }); known {
		return peer.Name, nil
	}
	if peer, known := s.findPeer(func(p Peer) bool { return slices.ContainsFunc(p.hosts(), isAlias) }); known {
		return peer.Name, nil
	}
	if name := s.peerAt(ctx, aliases); name != "" {
		return name, nil
	}
	if peer, known := s.PeerNamed(signedPrefix + aliases[0]); known {
		return peer.Name, nil
	}
	return "", unknownPeer(aliases[0])
}

const lookUpLimit = 5 * time.Second

func resolve(ctx context.Context, host string) []netip.Addr {
	ctx, cancel := context.WithTimeout(ctx, lookUpLimit)
	defer cancel()
	addresses, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host) // A name that does not resolve matches nothing.
	for i := range addresses {
		addresses[i] = addresses[i].Unmap()
	}
	return addresses
}

// peerAt compares what names resolve to. It returns "" unless just one peer is there.
func (s *Set) peerAt(ctx context.Context, aliases []string) (name string) {
	if len(s.Peers) == 0 {
		return ""
	}
	ctx, cancel := context.WithTimeout(ctx, lookUpLimit)
	defer cancel()
	var wanted []netip.Addr
	for _, alias := range aliases {
		wanted = append(wanted, resolve(ctx, alias)...)
	}
	isWanted := func(address netip.Addr) bool { return slices.Contains(wanted, address) }
	leadsThere := func(host string) bool { return slices.ContainsFunc(resolve(ctx, host), isWanted) }
	found := make([]string, len(s.Peers))
	var lookups errgroup.Group
	lookups.SetLimit(16)
	for i, peer := range s.Peers {
		lookups.Go(func() error {
			if len(wanted) > 0 && slices.ContainsFunc(peer.hosts(), leadsThere) {
				found[i] = peer.Name
			}
			return nil
		})
	}
	_ = lookups.Wait() // No lookup returns an error.
	found = slices.DeleteFunc(found, func(name string) bool { return name == "" })
	if len(found) != 1 {
		return ""
	}
	return found[0]
}
