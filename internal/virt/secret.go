package virt

import (
	"crypto/sha256"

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
	xml, err := (&libvirtxml.Secret{
		Ephemeral: "yes", Private: "yes", UUID: SecretFor(purpose), Description: "Handoff's " + purpose,
	}).Marshal()
	if err != nil {
		return err
	}
	secret, err := c.api.SecretDefineXML(xml, 0)
	if err != nil {
		return err
	}
	defer func() { _ = c.api.SecretUndefine(secret) }() // One that stays goes when libvirt's daemon ends.
	if err := c.api.SecretSetValue(secret, passphrase, 0); err != nil {
		return err
	}
	return use()
}
