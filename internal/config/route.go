package config

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"handoff/internal/link"
)

// signedPrefix starts the name of a peer that the CA vouches for. No other name has a colon.
const signedPrefix = "ca:"

// IsSigned reports whether a peer's name is that of one that the CA vouches for.
func IsSigned(peer string) bool { return strings.HasPrefix(peer, signedPrefix) }

func isHost(host string) bool {
	_, notIP := netip.ParseAddr(host)
	return notIP == nil || validHost.MatchString(host)
}

func (c *Config) findPeer(match func(Peer) bool) (Peer, bool) {
	if i := slices.IndexFunc(c.Peers, match); i >= 0 {
		return c.Peers[i], true
	}
	return Peer{}, false
}

// PeerNamed takes a name that Route or PeerWith gave, or that of a paired peer.
func (c *Config) PeerNamed(name string) (Peer, bool) {
	if host, signed := strings.CutPrefix(name, signedPrefix); signed {
		_, port, _ := net.SplitHostPort(c.Listen) // The hosts of a fleet all listen on the same port.
		return Peer{Name: name, Address: net.JoinHostPort(host, port)}, c.Site != nil && c.Site.allows(host)
	}
	return c.findPeer(func(p Peer) bool { return p.Name == name })
}

// PeerWith returns the name of the peer that has shown a credential.
func (c *Config) PeerWith(shown link.Credential) (string, error) {
	if shown.Chain == nil {
		if peer, known := c.findPeer(func(p Peer) bool { return p.Fingerprint == shown.Key }); known {
			return peer.Name, nil
		}
		return "", fmt.Errorf("key %s is not a peer's", shown.Key)
	}
	if c.Site == nil {
		return "", errors.New("no CA is configured")
	}
	host, err := c.Site.hostOf(shown.Chain)
	return signedPrefix + host, err
}

func (p Peer) host() string {
	host, _, _ := net.SplitHostPort(p.Address) // The address was checked when it was read.
	return host
}

// Dialer returns the means to reach a peer.
func (c *Config) Dialer(peer Peer) link.Dialer {
	d := link.Dialer{Identity: c.Identity, Address: peer.Address, Peer: peer.Fingerprint, Patience: c.LinkTimeout.Duration}
	if IsSigned(peer.Name) {
		d.Signed = &c.Site.Client
		d.Verify = func(chain []*x509.Certificate) error {
			return c.Site.verifyHost(chain, peer.host())
		}
	}
	return d
}

// NewServer returns one that accepts the peers of whichever configuration is current.
func NewServer(current func() *Config) *link.Server {
	return &link.Server{
		Identity: current().Identity,
		Patience: func() time.Duration { return current().LinkTimeout.Duration },
		Signed: func() *tls.Certificate {
			if site := current().Site; site != nil {
				return &site.Server
			}
			return nil
		},
		Accept: func(shown link.Credential) error {
			_, err := current().PeerWith(shown)
			return err
		},
	}
}

// Route returns the name of the peer that is meant by a name, a host name or an address.
// Further aliases of the same host may follow.
func (c *Config) Route(ctx context.Context, aliases ...string) (string, error) {
	for i := range aliases {
		aliases[i] = strings.Trim(strings.TrimSpace(aliases[i]), "[]")
	}
	if host, isSigned := strings.CutPrefix(aliases[0], signedPrefix); isSigned && isHost(host) {
		if peer, known := c.PeerNamed(aliases[0]); known {
			return peer.Name, nil
		}
	}
	for _, spelling := range []func(Peer) string{func(p Peer) string { return p.Name }, Peer.host} {
		if peer, known := c.findPeer(func(p Peer) bool {
			return slices.ContainsFunc(aliases, func(alias string) bool { return strings.EqualFold(alias, spelling(p)) })
		}); known {
			return peer.Name, nil
		}
	}
	if name := c.peerAt(ctx, aliases); name != "" {
		return name, nil
	}
	if peer, known := c.PeerNamed(signedPrefix + aliases[0]); known {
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
func (c *Config) peerAt(ctx context.Context, aliases []string) (name string) {
	if len(c.Peers) == 0 {
		return ""
	}
	ctx, cancel := context.WithTimeout(ctx, lookUpLimit)
	defer cancel()
	var wanted []netip.Addr
	for _, alias := range aliases {
		wanted = append(wanted, resolve(ctx, alias)...)
	}
	found := make([]string, len(c.Peers))
	var lookups errgroup.Group
	lookups.SetLimit(16)
	for i, peer := range c.Peers {
		lookups.Go(func() error {
			if len(wanted) > 0 &&
				slices.ContainsFunc(resolve(ctx, peer.host()), func(a netip.Addr) bool { return slices.Contains(wanted, a) }) {
				found[i] = peer.Name
			}
			return nil
		})
	}
	_ = lookups.Wait()
	found = slices.DeleteFunc(found, func(name string) bool { return name == "" })
	if len(found) != 1 {
		return ""
	}
	return found[0]
}
