package virt

import (
	"crypto/sha256"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/virt/domxml"
)

// withScratchSecret gives libvirt a passphrase for as long as use takes. libvirt keeps it in memory, and tells nobody.
func (d Domain) withScratchSecret(passphrase string, use func(uuid string) error) error {
	// The UUID follows from the domain's, so that the next backup replaces a secret which a crash has left.
	digest := sha256.Sum256([]byte("handoff scratch " + d.UUID()))
	uuid := domxml.UUID(digest[:]).String()
	xml, err := (&libvirtxml.Secret{
		Ephemeral: "yes", Private: "yes", UUID: uuid, Description: "Handoff's backup of " + d.UUID(),
	}).Marshal()
	if err != nil {
		return err
	}
	secret, err := d.conn.api.SecretDefineXML(xml, 0)
	if err != nil {
		return err
	}
	defer func() { _ = d.conn.api.SecretUndefine(secret) }() // One that stays goes with the next backup.
	if err := d.conn.api.SecretSetValue(secret, []byte(passphrase), 0); err != nil {
		return err
	}
	return use(uuid)
}
