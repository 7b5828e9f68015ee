package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"time"
)

// DialLibvirt connects to this host's libvirtd at libvirt_address.
func (c *Config) DialLibvirt() (net.Conn, error) {
	const limit = 10 * time.Second
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: limit}, "tcp", c.LibvirtAddress, &tls.Config{
		MinVersion: tls.VersionTLS12,
		// No certificate names a loopback address, so VerifyConnection checks the chain alone.
		InsecureSkipVerify: true,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return &c.Authority.Client, nil
		},
		VerifyConnection: func(state tls.ConnectionState) error {
			return c.Authority.Verify(state.PeerCertificates, x509.ExtKeyUsageServerAuth)
		},
	})
	if err != nil {
		return nil, fmt.Errorf("connect to libvirt_address: %w", err)
	}
	// libvirtd says with one byte that it takes our certificate.
	defer time.AfterFunc(limit, func() { conn.Close() }).Stop()
	if _, err := io.ReadFull(conn, make([]byte, 1)); err != nil {
		conn.Close()
		return nil, fmt.Errorf("libvirtd at %s does not take client_certificate: %w", c.LibvirtAddress, err)
	}
	return conn, nil
}
