package tlsproxy

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"

	"handoff/migrate/internal/protocol"
)

// A remoteSigner stands for a peer's key, which never leaves that peer.
type remoteSigner struct {
	ctx    context.Context
	client *protocol.Client
	owner  protocol.CertificateOwner
	public crypto.PublicKey
}

// PeerCertificate returns a certificate of a peer's. The peer signs its handshakes, so it lasts as long as the client.
func PeerCertificate(
	ctx context.Context, client *protocol.Client, owner protocol.CertificateOwner,
) (*tls.Certificate, error) {
	reply, err := client.Call(ctx, protocol.Request{Sign: &protocol.SignRequest{Of: owner}})
	if err != nil {
		return nil, err
	}
	if len(reply.Chain) == 0 {
		return nil, errors.New("the peer sent no certificate")
	}
	leaf, err := x509.ParseCertificate(reply.Chain[0])
	if err != nil {
		return nil, fmt.Errorf("the peer's certificate: %w", err)
	}
	signer := &remoteSigner{ctx: ctx, client: client, owner: owner, public: leaf.PublicKey}
	return &tls.Certificate{Certificate: reply.Chain, PrivateKey: signer, Leaf: leaf}, nil
}

func (s *remoteSigner) Public() crypto.PublicKey { return s.public }

func (*remoteSigner) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("a peer signs only a message that it can read")
}

func (s *remoteSigner) SignMessage(_ io.Reader, message []byte, options crypto.SignerOpts) ([]byte, error) {
	request := &protocol.SignRequest{Of: s.owner, Message: message, Hash: options.HashFunc()}
	reply, err := s.client.Call(s.ctx, protocol.Request{Sign: request})
	return reply.Signature, err
}
