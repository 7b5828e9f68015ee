package config

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"
)

// A Site is a CA that vouches for peers, and this host's certificates from it.
type Site struct {
	Server, Client tls.Certificate

	roots   *x509.CertPool
	revoked []*x509.RevocationList
	names   []string
}

func loadSite(s *Settings) (*Site, *wrongSetting) {
	site := &Site{roots: x509.NewCertPool(), names: s.CANames}
	text, err := readText(s.CA)
	if err != nil {
		return nil, &wrongSetting{"ca", err}
	}
	if !site.roots.AppendCertsFromPEM(text) {
		return nil, &wrongSetting{"ca", fmt.Errorf("%s holds no PEM certificate", s.CA)}
	}
	var wrong *wrongSetting
	if site.Server, wrong = loadKeyPair("", s.Certificate, s.PrivateKey); wrong != nil {
		return nil, wrong
	}
	if site.Client, wrong = loadKeyPair("client_", s.ClientCertificate, s.ClientPrivateKey); wrong != nil {
		return nil, wrong
	}
	if s.CRL != "" {
		if site.revoked, err = loadRevocations(s.CRL); err != nil {
			return nil, &wrongSetting{"crl", fmt.Errorf("read the CRL %s: %w", s.CRL, err)}
		}
	}
	return site, nil
}

// loadKeyPair takes what the names of the two settings begin with.
func loadKeyPair(prefix, certificateFile, keyFile string) (tls.Certificate, *wrongSetting) {
	certificate, err := readText(certificateFile)
	if err == nil && !x509.NewCertPool().AppendCertsFromPEM(certificate) {
		err = fmt.Errorf("%s holds no PEM certificate", certificateFile)
	}
	if err != nil {
		return tls.Certificate{}, &wrongSetting{prefix + "certificate", err}
	}
	key, err := readText(keyFile)
	if err != nil {
		return tls.Certificate{}, &wrongSetting{prefix + "private_key", err}
	}
	pair, err := tls.X509KeyPair(certificate, key)
	if err != nil {
		return pair, &wrongSetting{prefix + "private_key", fmt.Errorf("%s is not the key of %s: %w", keyFile, certificateFile, err)}
	}
	return pair, nil
}

func loadRevocations(file string) (lists []*x509.RevocationList, err error) {
	text, err := readText(file)
	for block, rest := pem.Decode(text); block != nil && err == nil; block, rest = pem.Decode(rest) {
		var list *x509.RevocationList
		list, err = x509.ParseRevocationList(block.Bytes)
		lists = append(lists, list)
	}
	if err == nil && len(lists) == 0 {
		err = errors.New("it holds no PEM list")
	}
	return lists, err
}

func revokes(list *x509.RevocationList, certificate *x509.Certificate) bool {
	if !bytes.Equal(list.RawIssuer, certificate.RawIssuer) {
		return false
	}
	return slices.ContainsFunc(list.RevokedCertificateEntries, func(entry x509.RevocationListEntry) bool {
		return entry.SerialNumber.Cmp(certificate.SerialNumber) == 0
	})
}

// Verify fails unless the CA stands behind a chain, for this use.
func (s *Site) Verify(chain []*x509.Certificate, use x509.ExtKeyUsage) error {
	options := x509.VerifyOptions{Roots: s.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{use}}
	for _, certificate := range chain {
		options.Intermediates.AddCert(certificate)
		for _, list := range s.revoked {
			if revokes(list, certificate) {
				return fmt.Errorf("the certificate of %q is revoked", certificate.Subject.CommonName)
			}
		}
	}
	_, err := chain[0].Verify(options)
	return err
}

// verifyHost takes the common name where there is no other, as libvirt does.
func (s *Site) verifyHost(chain []*x509.Certificate, host string) error {
	leaf := chain[0]
	if err := s.Verify(chain, x509.ExtKeyUsageServerAuth); err != nil {
		return err
	}
	if len(leaf.DNSNames) == 0 && strings.EqualFold(leaf.Subject.CommonName, host) {
		return nil
	}
	return leaf.VerifyHostname(host)
}

func (s *Site) allows(name string) bool {
	return isHost(name) && slices.ContainsFunc(s.names, func(pattern string) bool { return matchesName(pattern, name) })
}

// hostOf returns the name under which a client may be a peer.
func (s *Site) hostOf(chain []*x509.Certificate) (string, error) {
	if err := s.Verify(chain, x509.ExtKeyUsageClientAuth); err != nil {
		return "", err
	}
	names := append([]string{chain[0].Subject.CommonName}, chain[0].DNSNames...)
	if i := slices.IndexFunc(names, s.allows); i >= 0 {
		return names[i], nil
	}
	return "", fmt.Errorf("none of %q is a host name that matches ca_names", names)
}

// DialLibvirt connects to this host's libvirtd at libvirt_address.
func (c *Config) DialLibvirt() (net.Conn, error) {
	const limit = 10 * time.Second
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: limit}, "tcp", c.LibvirtAddress, &tls.Config{
		MinVersion: tls.VersionTLS12, InsecureSkipVerify: true, // the address is loopback's, which no certificate names
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &c.Site.Client, nil },
		VerifyConnection: func(state tls.ConnectionState) error {
			return c.Site.Verify(state.PeerCertificates, x509.ExtKeyUsageServerAuth)
		},
	})
	if err != nil {
		return nil, fmt.Errorf("connect to libvirt_address: %w", err)
	}
	// libvirtd says with one byte that it takes our certificate.
	defer time.AfterFunc(limit, func() { conn.Close() }).Stop()
	if _, err := io.ReadFull(conn, make([]byte, 1)); err != nil {
		conn.Close()
		return nil, fmt.Errorf("libvirtd at %s does not take client_certificate: %w", c.LibvirtAddress, err)
	}
	return conn, nil
}
