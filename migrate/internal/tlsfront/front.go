// Package tlsfront is for programs that can only be given qemu+tls://HOST/system. A firewall
// rule turns this host's libvirtd aside to the front, and libvirtd then expects HOST's
// certificate. So the front shows that certificate, and has HOST's daemon sign the handshake.
package tlsfront

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"handoff/internal/config"
	"handoff/migrate/internal/protocol"
)

const handshakeLimit = 30 * time.Second

// Accept shakes hands on a connection that was meant for libvirtd at an address. It returns
// the plain connection, and the peer that the address stands for.
func Accept(ctx context.Context, settings *config.Config, socket net.Conn, meantFor string) (conn *tls.Conn, peer string, err error) {
	if settings.Site == nil {
		return nil, "", errors.New("no CA is configured")
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeLimit)
	defer cancel()
	signer := &remoteSigner{ctx: ctx}
	conn = tls.Server(socket, &tls.Config{
		MinVersion: tls.VersionTLS13, ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			return settings.Site.Verify(state.PeerCertificates, x509.ExtKeyUsageClientAuth)
		},
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			return signer.connect(settings, hello.ServerName, meantFor)
		},
	})
	err = conn.HandshakeContext(ctx)
	if signer.client != nil {
		signer.client.Close()
	}
	if err != nil {
		return nil, "", err
	}
	// With this byte libvirtd says that it takes the client's certificate.
	_, err = conn.Write([]byte{1})
	return conn, signer.client.Peer, err
}

// A remoteSigner stands for a peer's key, which never leaves that peer.
type remoteSigner struct {
	ctx    context.Context
	client *protocol.Client
	public crypto.PublicKey
}

// connect fetches the certificate of the peer that goes by any of these names.
func (s *remoteSigner) connect(settings *config.Config, aliases ...string) (*tls.Certificate, error) {
	aliases = slices.DeleteFunc(aliases, func(alias string) bool { return alias == "" })
	peer, err := settings.Route(s.ctx, aliases...)
	if err != nil {
		return nil, err
	}
	s.client, err = protocol.Dial(s.ctx, settings, peer)
	if err != nil {
		return nil, err
	}
	reply, err := s.client.Call(s.ctx, protocol.Request{Sign: &protocol.SignRequest{}})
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
	s.public = leaf.PublicKey
	return &tls.Certificate{Certificate: reply.Chain, PrivateKey: s, Leaf: leaf}, nil
}

func (s *remoteSigner) Public() crypto.PublicKey { return s.public }

func (*remoteSigner) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("a peer signs only a message that it can read")
}

func (s *remoteSigner) SignMessage(_ io.Reader, message []byte, options crypto.SignerOpts) ([]byte, error) {
	request := &protocol.SignRequest{Message: message, Hash: options.HashFunc()}
	reply, err := s.client.Call(s.ctx, protocol.Request{Sign: request})
	return reply.Signature, err
}
