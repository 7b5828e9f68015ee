package qemutls

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"
)

const lookUpLimit = 5 * time.Second

// ServerConfig asks for no certificate, since the kernel says who has connected.
func ServerConfig(certificate *tls.Certificate) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{*certificate}, SessionTicketsDisabled: true,
	}
}

// Covers reports whether QEMU accepts a certificate as that of a host.
func Covers(leaf *x509.Certificate, host string) bool {
	return leaf.VerifyHostname(host) == nil ||
		len(leaf.DNSNames) == 0 && strings.EqualFold(leaf.Subject.CommonName, host)
}

// OwnName returns a name or an address that a certificate covers, and where on this host it
// leads. QEMU checks the certificate against the very name that it connects to.
func OwnName(ctx context.Context, leaf *x509.Certificate) (name string, address netip.Addr, err error) {
	ctx, cancel := context.WithTimeout(ctx, lookUpLimit)
	defer cancel()
	for _, candidate := range candidates(ctx, leaf) {
		found, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", candidate) // One that does not resolve is no use.
		slices.SortFunc(found, netip.Addr.Compare)
		i := slices.IndexFunc(found, isLocal)
		if i >= 0 && Covers(leaf, candidate) && !address.IsLoopback() {
			name, address = candidate, found[i].Unmap()
		}
	}
	if name == "" {
		return "", address, fmt.Errorf("no name in QEMU's server certificate, %q, leads to this host",
			leaf.Subject.CommonName)
	}
	return name, address, nil
}

func candidates(ctx context.Context, leaf *x509.Certificate) (names []string) {
	for _, address := range leaf.IPAddresses {
		names = append(names, address.String())
	}
	// A certificate with a wildcard does not spell this host's name.
	hostname, _ := os.Hostname()
	fullName, _ := net.DefaultResolver.LookupCNAME(ctx, hostname)
	names = append(names, leaf.DNSNames...)
	return append(names, leaf.Subject.CommonName, hostname, strings.TrimSuffix(fullName, "."))
}

func isLocal(address netip.Addr) bool {
	own, _ := net.InterfaceAddrs() // Without them, loopback may still do.
	return address.Unmap().IsLoopback() || slices.ContainsFunc(own, func(each net.Addr) bool {
		prefix, err := netip.ParsePrefix(each.String())
		return err == nil && prefix.Addr() == address.Unmap()
	})
}
