package virt

import (
	"crypto/sha256"

	"github.com/digitalocean/go-libvirt"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/virt/domxml"
)

// SecretFor returns the UUID of Handoff's secret for one purpose.
func SecretFor(purpose string) string {
	digest := sha256.Sum256([]byte("handoff " + purpose))
	return domxml.UUID(digest[:]).String()
}

// WithSecret gives libvirt a passphrase for as long as use takes. libvirt keeps it in memory, and tells nobody. It
// replaces a secret for the same purpose that a crash has left.
func (c *Conn) WithSecret(purpose string, passphrase []byte, use func() error) error {
	secret, err := c.defineSecret(libvirtxml.Secret{Ephemeral: "yes", Private: "yes"}, purpose)
	if err != nil {
		return err
	}
	defer func() { _ = c.api.SecretUndefine(secret) }() // One that stays goes when libvirt's daemon ends.
	if err := c.api.SecretSetValue(secret, passphrase, 0); err != nil {
		return err
	}
	return use()
}

// StoreSecret gives libvirt a passphrase for good. An operator can read it, to give it to another host.
func (c *Conn) StoreSecret(purpose string, passphrase []byte) error {
	secret, err := c.defineSecret(libvirtxml.Secret{Ephemeral: "no", Private: "no"}, purpose)
	if err != nil {
		return err
	}
	return c.api.SecretSetValue(secret, passphrase, 0)
}

func (c *Conn) defineSecret(secret libvirtxml.Secret, purpose string) (libvirt.Secret, error) {
	secret.UUID, secret.Description = SecretFor(purpose), "Handoff's "+purpose
	xml, err := secret.Marshal()
	if err != nil {
		return libvirt.Secret{}, err
	}
	return c.api.SecretDefineXML(xml, 0)
}
