// Package tlsfront has moved to tlsproxy.
package tlsfront

import (
	"context"
	"crypto/tls"
	"net"

	"handoff/internal/config"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/tlsproxy"
)

// Accept has moved.
//
//go:fix inline
func Accept(ctx context.Context, settings *config.Config, socket net.Conn, meantFor string) (*tls.Conn, string, error) {
	return tlsproxy.Accept(ctx, settings, socket, meantFor)
}

// Borrow has moved.
//
//go:fix inline
func Borrow(ctx context.Context, client *protocol.Client, owner protocol.CertificateOwner) (*tls.Certificate, error) {
	return tlsproxy.PeerCertificate(ctx, client, owner)
}
