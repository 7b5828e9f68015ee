package peers

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
)

// hostPlaceholder is where stock_uri takes the destination, as in Nova's live_migration_uri.
const hostPlaceholder = "%s"

// Stock says which destinations are left to stock libvirt.
type Stock struct {
	// Rules and URI are the settings stock_peers and stock_uri.
	Rules []string
	URI   string
}

// Validate checks both settings.
func (s Stock) Validate() error {
	for _, rule := range s.Rules {
		_, notNetwork := netip.ParsePrefix(rule)
		_, notPattern := path.Match(rule, "")
		if notNetwork != nil && (notPattern != nil || rule == "" || strings.ContainsAny(rule, "/, ")) {
			return fmt.Errorf("%q in stock_peers is neither a name, a pattern such as \"compute-*\", "+
				"nor a network such as \"192.0.2.0/24\"", rule)
		}
	}
	uri, err := s.uriOf("host")
	hasOneHost := strings.Count(s.URI, hostPlaceholder) == 1
	schemes := []string{"qemu", "qemu+tcp", "qemu+tls", "qemu+ssh"}
	if err != nil || !hasOneHost || uri.Hostname() == "" || !slices.Contains(schemes, uri.Scheme) {
		return fmt.Errorf("stock_uri must be like \"qemu+tls://%s/system\", with tcp, tls or ssh", hostPlaceholder)
	}
	return nil
}

func (s Stock) uriOf(host string) (*url.URL, error) {
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	return url.Parse(strings.Replace(s.URI, hostPlaceholder, host, 1))
}

// Route returns the URI of a destination's own libvirtd, if the rules leave migrations
// there to stock libvirt, and otherwise nil. The destination need not be a peer.
func (s Stock) Route(ctx context.Context, known *Set, destination string) (*url.URL, error) {
	host := strings.Trim(strings.TrimSpace(destination), "[]")
	if len(s.Rules) == 0 || !isHost(host) {
		return nil, nil
	}
	names := []string{host}
	if name, err := known.Route(ctx, host); err == nil {
		peer, _ := known.PeerNamed(name)
		names = slices.Concat(names, []string{peer.Name}, peer.hosts())
		if strings.EqualFold(host, peer.Name) {
			host = cmp.Or(peer.firstHost(), host)
		}
	}
	addresses := resolve(ctx, host)
	if !slices.ContainsFunc(s.Rules, func(rule string) bool { return ruleCovers(rule, names, addresses) }) {
		return nil, nil
	}
	return s.uriOf(host)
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
