package link

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"time"
)

// A Fingerprint is the SHA-256 of a host's public key.
type Fingerprint [sha256.Size]byte

func (f Fingerprint) String() string { return hex.EncodeToString(f[:]) }

// MarshalText implements encoding.TextMarshaler.
func (f Fingerprint) MarshalText() ([]byte, error) { return []byte(f.String()), nil }

// UnmarshalText accepts hex in either case, with or without colons or "sha256:".
func (f *Fingerprint) UnmarshalText(text []byte) error {
	digits := strings.TrimPrefix(strings.ToLower(strings.Join(strings.Fields(string(text)), "")), "sha256")
	decoded, err := hex.DecodeString(strings.ReplaceAll(digits, ":", ""))
	if err != nil || len(decoded) != len(f) {
		return fmt.Errorf("%q is not a fingerprint; use the 64 hex digits that `handoff id` prints on the peer", text)
	}
	copy(f[:], decoded)
	return nil
}

func fingerprintOf(certificate *x509.Certificate) Fingerprint {
	return sha256.Sum256(certificate.RawSubjectPublicKeyInfo)
}

// An Identity is this host's key.
type Identity struct{ certificate tls.Certificate }

// GenerateKey returns a new private key in PEM form.
func GenerateKey() ([]byte, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// ParseIdentity reads what GenerateKey returned.
func ParseIdentity(text []byte) (*Identity, error) {
	block, _ := pem.Decode(text)
	if block == nil {
		return nil, errors.New("not a PEM private key")
	}
	parsed, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	if err != nil {
		return nil, err
	}
	key, ok := parsed.(ed25519.PrivateKey)
	if !ok {
		return nil, errors.New("not an Ed25519 key")
	}
	// The certificate only wraps the key for TLS; no peer reads the rest of it.
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &Identity{tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}}, err
}

// Fingerprint returns what peers pin.
func (i *Identity) Fingerprint() Fingerprint { return fingerprintOf(i.certificate.Leaf) }

// The protocol is negotiated in TLS, so that a later version can be offered beside it. Its
// name also says how the two ends are to know each other.
const (
	sessionProtocol = "handoff/1"
	tetherProtocol  = "handoff-tether/1"
	signedSuffix    = "+ca"
)

// A Credential is what the other end has proved that it holds.
type Credential struct {
	Key Fingerprint
	// Chain is nil if it relies on a pinned key. Otherwise it has yet to be verified.
	Chain []*x509.Certificate
}

// tlsConfig serves both ends, and leaves all trust to accept.
func tlsConfig(protocol string, own tls.Certificate, accept func(Credential) error) *tls.Config {
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		NextProtos:                  []string{protocol},
		Certificates:                []tls.Certificate{own},
		ClientAuth:                  tls.RequireAnyClientCert,
		InsecureSkipVerify:          true,
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if state.NegotiatedProtocol != protocol || len(state.PeerCertificates) == 0 {
				return errors.New("the other end does not speak " + protocol)
			}
			return accept(CredentialOf(state))
		},
	}
}

// CredentialOf is for a handshake that has succeeded.
func CredentialOf(state tls.ConnectionState) Credential {
	shown := Credential{Key: fingerprintOf(state.PeerCertificates[0])}
	if strings.HasSuffix(state.NegotiatedProtocol, signedSuffix) {
		shown.Chain = state.PeerCertificates
	}
	return shown
}
