package peers

import (
	"crypto/tls"
	"crypto/x509"
	"time"

	"handoff/internal/link"
)

// DialerFor returns the means to reach a peer. Its links end once the peer has been silent for timeout.
func (s *Set) DialerFor(peer Peer, timeout time.Duration) link.Dialer {
	d := link.Dialer{Identity: s.Identity, Address: peer.firstAddress(), Peer: peer.Fingerprint, Patience: timeout}
	if IsSigned(peer.Name) {
		d.Signed = &s.Authority.Client
		d.Verify = func(chain []*x509.Certificate) error {
			return s.Authority.verifyHost(chain, peer.firstHost())
		}
	}
	return d
}

// NewServer returns a server that accepts the peers of whichever set is current.
func NewServer(current func() *Set, timeout func() time.Duration) *link.Server {
	return &link.Server{
		Identity: current().Identity,
		Patience: timeout,
		Signed: func() *tls.Certificate {
			if authority := current().Authority; authority != nil {
				return &authority.Server
			}
			return nil
		},
		Accept: func(shown link.Credential) error {
			_, err := current().PeerWith(shown)
			return err
		},
	}
}
