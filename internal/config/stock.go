package config

import (
	"context"
	"fmt"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
)

// hostPlace is where stock_uri takes the destination, as in Nova's live_migration_uri.
const hostPlace = "%s"

func (s *Settings) validateStock() error {
	for _, rule := range s.StockPeers {
		_, notNetwork := netip.ParsePrefix(rule)
		_, notPattern := path.Match(rule, "")
		if notNetwork != nil && (notPattern != nil || rule == "" || strings.ContainsAny(rule, "/, ")) {
			return fmt.Errorf("%q in stock_peers is neither a name, a pattern such as \"compute-*\", nor a network such as \"192.0.2.0/24\"", rule)
		}
	}
	uri, err := s.stockURI("host")
	schemes := []string{"qemu", "qemu+tcp", "qemu+tls", "qemu+ssh"}
	if err != nil || strings.Count(s.StockURI, hostPlace) != 1 || uri.Hostname() == "" || !slices.Contains(schemes, uri.Scheme) {
		return fmt.Errorf("stock_uri must be like \"qemu+tls://%s/system\", with tcp, tls or ssh", hostPlace)
	}
	return nil
}

func (s *Settings) stockURI(host string) (*url.URL, error) {
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	return url.Parse(strings.Replace(s.StockURI, hostPlace, host, 1))
}

// StockRoute returns the URI of a destination's own libvirtd, if stock_peers leaves migrations
// there to stock libvirt, and otherwise nil. The destination need not be a peer.
func (c *Config) StockRoute(ctx context.Context, destination string) (*url.URL, error) {
	host := strings.Trim(strings.TrimSpace(destination), "[]")
	if len(c.StockPeers) == 0 || !isHost(host) {
		return nil, nil
	}
	names := []string{host}
	if name, err := c.Route(ctx, host); err == nil {
		peer, _ := c.PeerNamed(name)
		names = append(names, peer.Name, peer.host())
		if strings.EqualFold(host, peer.Name) {
			host = peer.host()
		}
	}
	addresses := resolve(ctx, host)
	if !slices.ContainsFunc(c.StockPeers, func(rule string) bool { return ruleCovers(rule, names, addresses) }) {
		return nil, nil
	}
	return c.stockURI(host)
}

func ruleCovers(rule string, names []string, addresses []netip.Addr) bool {
	if network, err := netip.ParsePrefix(rule); err == nil {
		return slices.ContainsFunc(addresses, network.Contains)
	}
	if address, err := netip.ParseAddr(rule); err == nil {
		return slices.Contains(addresses, address)
	}
	return slices.ContainsFunc(names, func(name string) bool { return matchesName(rule, name) })
}

func matchesName(pattern, name string) bool {
	matches, _ := path.Match(strings.ToLower(pattern), strings.ToLower(name)) // A malformed pattern matches nothing.
	return matches
}
