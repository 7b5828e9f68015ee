package tlsproxy

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"errors"
	"slices"
	"strings"

	"handoff/internal/config"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemutls"
)

// What a TLS 1.3 server signs begins so, by section 4.4.3 of RFC 8446.
var serverHandshake = []byte(strings.Repeat(" ", 64) + "TLS 1.3, server CertificateVerify\x00")

var handshakeHashes = []crypto.Hash{0, crypto.SHA256, crypto.SHA384, crypto.SHA512}

func certificateOf(owner protocol.CertificateOwner, settings *config.Config) (tls.Certificate, error) {
	if owner == protocol.OfQEMU {
		return qemutls.ReadSettings().ServerCertificate()
	}
	if settings.TLSFront == "" || settings.Authority == nil {
		return tls.Certificate{}, errors.New("tls_front is not set")
	}
	return settings.Authority.Server, nil
}

// Sign answers a peer's PeerCertificate, at the destination.
func Sign(settings *config.Config, request *protocol.SignRequest) (protocol.Reply, error) {
	own, err := certificateOf(request.Of, settings)
	if err != nil {
		return protocol.Reply{}, err
	}
	if request.Message == nil {
		return protocol.Reply{Chain: own.Certificate}, nil
	}
	key, canSign := own.PrivateKey.(crypto.Signer)
	isHandshake := bytes.HasPrefix(request.Message, serverHandshake) && slices.Contains(handshakeHashes, request.Hash)
	if !canSign || !isHandshake {
		return protocol.Reply{}, errors.New("only a server's TLS 1.3 handshake is signed")
	}
	var options crypto.SignerOpts = request.Hash
	if _, isRSA := key.Public().(*rsa.PublicKey); isRSA {
		options = &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash, Hash: max(request.Hash, crypto.SHA256)}
	}
	signature, err := crypto.SignMessage(key, rand.Reader, request.Message, options)
	return protocol.Reply{Signature: signature}, err
}
