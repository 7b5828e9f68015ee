package virt

import "github.com/digitalocean/go-libvirt"

// IsPausedInPreCopy reports whether a migration has the domain paused, and has not switched to post-copy. At the
// destination, that is a QEMU which has never run the guest.
func (d Domain) IsPausedInPreCopy() bool {
	state, reason, err := d.conn.api.DomainGetState(d.handle, 0)
	return err == nil && state == int32(libvirt.DomainPaused) && reason == int32(libvirt.DomainPausedMigration)
}
