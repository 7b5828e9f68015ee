package migrate

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"
)

// The TLS front is for programs that can only be given qemu+tls://HOST/system. A firewall
// rule turns this host's libvirtd aside to it, and libvirtd then expects HOST's certificate.
// So the front shows that certificate, and has HOST's daemon sign the handshake.

const frontHandshakeLimit = 30 * time.Second

// A vouchRequest asks for the certificate chain or, with a message, for its signature.
type vouchRequest struct {
	Message []byte      `json:"message,omitempty"`
	Hash    crypto.Hash `json:"hash,omitempty"`
}

// ServeFront serves a TLS connection that was meant for libvirtd at an address.
func (h *Host) ServeFront(ctx context.Context, socket net.Conn, meantFor string) error {
	defer socket.Close()
	settings := h.config()
	if settings.Site == nil {
		return errors.New("no CA is configured")
	}
	handshake, cancel := context.WithTimeout(ctx, frontHandshakeLimit)
	defer cancel()
	key := &borrowedKey{ctx: handshake}
	var peer string
	conn := tls.Server(socket, &tls.Config{
		MinVersion: tls.VersionTLS13, ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			return settings.Site.Verify(state.PeerCertificates, x509.ExtKeyUsageClientAuth)
		},
		GetCertificate: func(hello *tls.ClientHelloInfo) (_ *tls.Certificate, err error) {
			aliases := slices.DeleteFunc([]string{hello.ServerName, meantFor}, func(alias string) bool { return alias == "" })
			if peer, err = settings.Route(handshake, aliases...); err != nil {
				return nil, err
			}
			if key.channel, err = dial(handshake, settings.Config, peer); err != nil {
				return nil, err
			}
			return key.certificate()
		},
	})
	err := conn.HandshakeContext(handshake)
	if key.channel != nil {
		key.channel.close()
	}
	if err == nil {
		_, err = conn.Write([]byte{1}) // how libvirtd says that it takes the client's certificate
	}
	if err == nil {
		h.ServeLibvirt(ctx, peer, conn)
	}
	return err
}

// A borrowedKey is a peer's, which never leaves that peer.
type borrowedKey struct {
	ctx     context.Context
	channel *channel
	public  crypto.PublicKey
}

func (k *borrowedKey) certificate() (*tls.Certificate, error) {
	answer, err := k.channel.call(k.ctx, request{Vouch: &vouchRequest{}})
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(append(answer.Chain, nil)[0])
	if err != nil {
		return nil, fmt.Errorf("the peer's certificate: %w", err)
	}
	k.public = leaf.PublicKey
	return &tls.Certificate{Certificate: answer.Chain, PrivateKey: k, Leaf: leaf}, nil
}

func (k *borrowedKey) Public() crypto.PublicKey { return k.public }

func (*borrowedKey) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("a peer signs only a message that it can read")
}

func (k *borrowedKey) SignMessage(_ io.Reader, message []byte, options crypto.SignerOpts) ([]byte, error) {
	answer, err := k.channel.call(k.ctx, request{Vouch: &vouchRequest{message, options.HashFunc()}})
	return answer.Signature, err
}

// RFC 8446, section 4.4.3.
var serverHandshake = []byte(strings.Repeat(" ", 64) + "TLS 1.3, server CertificateVerify\x00")

func (h *Host) vouch(r *vouchRequest) (answer reply, err error) {
	settings := h.config()
	if settings.TLSFront == "" || settings.Site == nil {
		return answer, errors.New("tls_front is not set")
	}
	own := settings.Site.Server
	if r.Message == nil {
		return reply{Chain: own.Certificate}, nil
	}
	key, canSign := own.PrivateKey.(crypto.Signer)
	if !canSign || !bytes.HasPrefix(r.Message, serverHandshake) || !slices.Contains([]crypto.Hash{0, crypto.SHA256, crypto.SHA384, crypto.SHA512}, r.Hash) {
		return answer, errors.New("only a server's TLS 1.3 handshake is signed")
	}
	var options crypto.SignerOpts = r.Hash
	if _, isRSA := key.Public().(*rsa.PublicKey); isRSA {
		options = &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash, Hash: max(r.Hash, crypto.SHA256)}
	}
	answer.Signature, err = crypto.SignMessage(key, rand.Reader, r.Message, options)
	return answer, err
}
