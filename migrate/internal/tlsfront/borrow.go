package tlsfront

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
	holder protocol.Holder
	public crypto.PublicKey
}

// Borrow returns a certificate of a peer's, which can shake hands for as long as the client lasts.
func Borrow(ctx context.Context, client *protocol.Client, holder protocol.Holder) (*tls.Certificate, error) {
	reply, err := client.Call(ctx, protocol.Request{Sign: &protocol.SignRequest{Of: holder}})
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
	signer := &remoteSigner{ctx: ctx, client: client, holder: holder, public: leaf.PublicKey}
	return &tls.Certificate{Certificate: reply.Chain, PrivateKey: signer, Leaf: leaf}, nil
}

func (s *remoteSigner) Public() crypto.PublicKey { return s.public }

func (*remoteSigner) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("a peer signs only a message that it can read")
}

func (s *remoteSigner) SignMessage(_ io.Reader, message []byte, options crypto.SignerOpts) ([]byte, error) {
	request := &protocol.SignRequest{Of: s.holder, Message: message, Hash: options.HashFunc()}
	reply, err := s.client.Call(s.ctx, protocol.Request{Sign: request})
	return reply.Signature, err
}
