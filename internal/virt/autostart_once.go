package virt

import "os"

// AutostartsOnce looks at libvirt's link for that, since libvirt has no call for it before 11.2.
func (d Domain) AutostartsOnce() bool {
	_, err := os.Lstat("/etc/libvirt/qemu/autostart/" + d.Name() + ".xml.once")
	return err == nil
}
