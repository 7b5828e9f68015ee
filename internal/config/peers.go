package config

import (
	"context"
	"net"
	"net/url"
	"path/filepath"
	"time"

	"handoff/internal/link"
	"handoff/internal/peers"
)

// This file gives the package peers the settings that it needs.

// PeerSocket is where the daemon stands in for a peer's libvirtd.
func PeerSocket(name string) string { return filepath.Join(RunDir, "peers", name+".sock") }

func (c *Config) loadPeers(dir string) (err error) {
	_, c.FleetPort, _ = net.SplitHostPort(c.Listen) // Validate has checked the address.
	if c.Peers, err = peers.List(dir); err != nil {
		return err
	}
	if c.Maps, err = peers.LoadMaps(dir); err != nil {
		return err
	}
	if c.CA == "" {
		return nil
	}
	authority, wrong := peers.LoadAuthority(peers.AuthorityFiles{
		CA: c.CA, CRL: c.CRL, Certificate: c.Certificate, PrivateKey: c.PrivateKey,
		ClientCertificate: c.ClientCertificate, ClientPrivateKey: c.ClientPrivateKey,
	}, c.CANames)
	if wrong != nil {
		return wrong.Locate(filepath.Join(dir, settingsFile))
	}
	c.Authority = authority
	return nil
}

// Links is the owner of the links to all peers.
type Links interface {
	RouteTo(peers.Peer) link.Route
}

// Dialer returns the means to reach a peer.
func (c *Config) Dialer(peer peers.Peer) link.Dialer {
	dialer := c.DialerFor(peer, c.LinkTimeout.Duration)
	if c.Links != nil {
		dialer.Route = c.Links.RouteTo(peer)
	}
	return dialer
}

// NewServer returns a server that accepts the peers of whichever configuration is current.
func NewServer(current func() *Config) *link.Server {
	set := func() *peers.Set { return &current().Set }
	timeout := func() time.Duration { return current().LinkTimeout.Duration }
	return peers.NewServer(set, timeout)
}

func (s *Settings) stock() peers.Stock { return peers.Stock{Rules: s.StockPeers, URI: s.StockURI} }

// StockRoute returns the URI of a destination's own libvirtd if stock_peers covers it, and otherwise nil.
func (c *Config) StockRoute(ctx context.Context, destination string) (*url.URL, error) {
	return c.stock().Route(ctx, &c.Set, destination)
}
