// Package qemutls is the TLS of `virsh migrate --tls`, with this host's own QEMU certificates.
// It ends at the daemon on each host, and Handoff's link lies between them.
package qemutls

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
)

const (
	settingsPath = "/etc/libvirt/qemu.conf"
	// These are libvirt's defaults. It takes the first if that exists.
	migrationDirectory = "/etc/pki/libvirt-migrate"
	defaultDirectory   = "/etc/pki/qemu"
)

// Settings are what libvirt's qemu.conf says of TLS in migrations.
type Settings struct {
	Directory string
	// Forced means that libvirt refuses a migration without TLS.
	Forced bool
}

// ReadSettings gives libvirt's defaults where there is no such file.
func ReadSettings() Settings {
	text, _ := os.ReadFile(settingsPath)
	return parseSettings(string(text))
}

var assignment = regexp.MustCompile(`(?m)^[ \t]*(\w+)[ \t]*=[ \t]*(?:"([^"]*)"|'([^']*)'|(\d+))`)

func parseSettings(text string) Settings {
	values := map[string]string{}
	for _, match := range assignment.FindAllStringSubmatch(text, -1) {
		if _, isSet := values[match[1]]; !isSet { // libvirt takes the first.
			values[match[1]] = cmp.Or(match[2:]...)
		}
	}
	fallback := cmp.Or(values["default_tls_x509_cert_dir"], defaultDirectory)
	if _, err := os.Stat(migrationDirectory); err == nil {
		fallback = migrationDirectory
	}
	return Settings{
		Directory: cmp.Or(values["migrate_tls_x509_cert_dir"], fallback),
		Forced:    cmp.Or(values["migrate_tls_force"], "0") != "0",
	}
}

// ServerCertificate is the one that this host's QEMU shows as a destination.
func (s Settings) ServerCertificate() (tls.Certificate, error) { return s.load("server") }

func (s Settings) load(role string) (tls.Certificate, error) {
	prefix := filepath.Join(s.Directory, role)
	certificate, err := tls.LoadX509KeyPair(prefix+"-cert.pem", prefix+"-key.pem")
	if err != nil {
		return certificate, fmt.Errorf("read QEMU's %s certificate: %w", role, err)
	}
	return certificate, nil
}

// ClientConfig is for a QEMU of this host's that listens on loopback.
func (s Settings) ClientConfig() *tls.Config {
	return &tls.Config{
		InsecureSkipVerify: true, // No certificate names loopback.
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			certificate, err := s.load("client")
			return &certificate, err
		},
	}
}
