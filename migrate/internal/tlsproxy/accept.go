// Package tlsproxy serves the setting tls_front, for programs that can only be given qemu+tls://HOST/system. A firewall
// rule redirects this host's libvirtd to the daemon, and libvirtd then expects HOST's certificate. So the daemon shows
// that certificate, and has HOST's daemon sign the handshake.
package tlsproxy

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"slices"
	"time"

	"handoff/internal/config"
	"handoff/migrate/internal/protocol"
)

const handshakeLimit = 30 * time.Second

// Accept shakes hands on a connection that was meant for libvirtd at an address. It returns
// the plain connection, and the peer that the address stands for.
func Accept(
	ctx context.Context, settings *config.Config, socket net.Conn, meantFor string,
) (conn *tls.Conn, peer string, err error) {
	if settings.Authority == nil {
		return nil, "", errors.New("no CA is configured")
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeLimit)
	defer cancel()
	var client *protocol.Client
	conn = tls.Server(socket, &tls.Config{
		MinVersion: tls.VersionTLS13, ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			return settings.Authority.Verify(state.PeerCertificates, x509.ExtKeyUsageClientAuth)
		},
		GetCertificate: func(hello *tls.ClientHelloInfo) (_ *tls.Certificate, err error) {
			client, err = dialByAlias(ctx, settings, hello.ServerName, meantFor)
			if err != nil {
				return nil, err
			}
			return PeerCertificate(ctx, client, protocol.OfLibvirt)
		},
	})
	err = conn.HandshakeContext(ctx)
	if client != nil {
		client.Close()
	}
	if err != nil {
		return nil, "", err
	}
	// With this byte libvirtd says that it takes the client's certificate.
	_, err = conn.Write([]byte{1})
	return conn, client.Peer, err
}

// dialByAlias connects to the peer that goes by any of these names.
func dialByAlias(ctx context.Context, settings *config.Config, aliases ...string) (*protocol.Client, error) {
	aliases = slices.DeleteFunc(aliases, func(alias string) bool { return alias == "" })
	peer, err := settings.Route(ctx, aliases...)
	if err != nil {
		return nil, err
	}
	return protocol.Dial(ctx, settings, peer)
}
