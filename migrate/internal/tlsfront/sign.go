package tlsfront

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"slices"
	"strings"

	"handoff/internal/config"
	"handoff/migrate/internal/protocol"
)

// What a TLS 1.3 server signs begins so, by section 4.4.3 of RFC 8446.
var serverHandshake = []byte(strings.Repeat(" ", 64) + "TLS 1.3, server CertificateVerify\x00")

var handshakeHashes = []crypto.Hash{0, crypto.SHA256, crypto.SHA384, crypto.SHA512}

// Sign answers a peer's front, at the destination.
func Sign(settings *config.Config, request *protocol.SignRequest) (protocol.Reply, error) {
	if settings.TLSFront == "" || settings.Site == nil {
		return protocol.Reply{}, errors.New("tls_front is not set")
	}
	own := settings.Site.Server
	if request.Message == nil {
		return protocol.Reply{Chain: own.Certificate}, nil
	}
	key, canSign := own.PrivateKey.(crypto.Signer)
	if !canSign || !bytes.HasPrefix(request.Message, serverHandshake) || !slices.Contains(handshakeHashes, request.Hash) {
		return protocol.Reply{}, errors.New("only a server's TLS 1.3 handshake is signed")
	}
	var options crypto.SignerOpts = request.Hash
	if _, isRSA := key.Public().(*rsa.PublicKey); isRSA {
		options = &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash, Hash: max(request.Hash, crypto.SHA256)}
	}
	signature, err := crypto.SignMessage(key, rand.Reader, request.Message, options)
	return protocol.Reply{Signature: signature}, err
}
