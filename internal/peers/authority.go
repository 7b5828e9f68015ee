package peers

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"handoff/internal/configfile"
)

// An Authority is a CA that vouches for peers, and this host's certificates from it.
type Authority struct {
	Server, Client tls.Certificate

	roots   *x509.CertPool
	revoked []*x509.RevocationList
	names   []string
}

// AuthorityFiles are the settings of the same names in handoff.toml.
type AuthorityFiles struct {
	CA, CRL                             string
	Certificate, PrivateKey             string
	ClientCertificate, ClientPrivateKey string
}

// LoadAuthority reads the files. Only a host whose name matches one of the patterns can be a peer.
func LoadAuthority(files AuthorityFiles, patterns []string) (*Authority, *configfile.KeyError) {
	a := &Authority{roots: x509.NewCertPool(), names: patterns}
	text, err := configfile.ReadText(files.CA)
	if err != nil {
		return nil, &configfile.KeyError{Key: "ca", Err: err}
	}
	if !a.roots.AppendCertsFromPEM(text) {
		return nil, &configfile.KeyError{Key: "ca", Err: fmt.Errorf("%s holds no PEM certificate", files.CA)}
	}
	var wrong *configfile.KeyError
	if a.Server, wrong = loadKeyPair("", files.Certificate, files.PrivateKey); wrong != nil {
		return nil, wrong
	}
	if a.Client, wrong = loadKeyPair("client_", files.ClientCertificate, files.ClientPrivateKey); wrong != nil {
		return nil, wrong
	}
	if files.CRL != "" {
		if a.revoked, err = loadRevocations(files.CRL); err != nil {
			return nil, &configfile.KeyError{Key: "crl", Err: fmt.Errorf("read the CRL %s: %w", files.CRL, err)}
		}
	}
	return a, nil
}

// loadKeyPair names the setting at fault. Both settings' names begin with prefix.
func loadKeyPair(prefix, certificateFile, keyFile string) (tls.Certificate, *configfile.KeyError) {
	certificate, err := configfile.ReadText(certificateFile)
	if err == nil && !x509.NewCertPool().AppendCertsFromPEM(certificate) {
		err = fmt.Errorf("%s holds no PEM certificate", certificateFile)
	}
	if err != nil {
		return tls.Certificate{}, &configfile.KeyError{Key: prefix + "certificate", Err: err}
	}
	key, err := configfile.ReadText(keyFile)
	if err != nil {
		return tls.Certificate{}, &configfile.KeyError{Key: prefix + "private_key", Err: err}
	}
	pair, err := tls.X509KeyPair(certificate, key)
	if err != nil {
		err = fmt.Errorf("%s is not the key of %s: %w", keyFile, certificateFile, err)
		return pair, &configfile.KeyError{Key: prefix + "private_key", Err: err}
	}
	return pair, nil
}

func loadRevocations(file string) (lists []*x509.RevocationList, err error) {
	text, err := configfile.ReadText(file)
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
func (a *Authority) Verify(chain []*x509.Certificate, use x509.ExtKeyUsage) error {
	options := x509.VerifyOptions{
		Roots: a.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{use},
	}
	for _, certificate := range chain {
		options.Intermediates.AddCert(certificate)
		for _, list := range a.revoked {
			if revokes(list, certificate) {
				return fmt.Errorf("the certificate of %q is revoked", certificate.Subject.CommonName)
			}
		}
	}
	_, err := chain[0].Verify(options)
	return err
}

// verifyHost falls back on the common name if the certificate has no DNS name, as libvirt does.
func (a *Authority) verifyHost(chain []*x509.Certificate, host string) error {
	leaf := chain[0]
	if err := a.Verify(chain, x509.ExtKeyUsageServerAuth); err != nil {
		return err
	}
	if len(leaf.DNSNames) == 0 && strings.EqualFold(leaf.Subject.CommonName, host) {
		return nil
	}
	return leaf.VerifyHostname(host)
}

func (a *Authority) allows(name string) bool {
	matches := func(pattern string) bool { return matchesName(pattern, name) }
	return isHost(name) && slices.ContainsFunc(a.names, matches)
}

// hostOf returns the name under which a client may be a peer.
func (a *Authority) hostOf(chain []*x509.Certificate) (string, error) {
	if err := a.Verify(chain, x509.ExtKeyUsageClientAuth); err != nil {
		return "", err
	}
	names := append([]string{chain[0].Subject.CommonName}, chain[0].DNSNames...)
	if i := slices.IndexFunc(names, a.allows); i >= 0 {
		return names[i], nil
	}
	return "", fmt.Errorf("none of %q is a host name that matches ca_names", names)
}
