package virt

import (
	"fmt"
	"strconv"
	"strings"
)

// hostDeviceOf takes the source of a <hostdev>, or of an interface that is one.
func hostDeviceOf(source *element) []Need {
	address := source.child("address")
	need := Need{IsOptional: source.get("startupPolicy") == "optional"}
	switch kind := source.parent.get("type"); {
	case kind == "usb", address.get("type") == "usb":
		need.Kind, need.Name = USBDevice, usbNameOf(source)
	case kind == "pci", kind == "hostdev":
		need.Kind = PCIDevice
		need.Name = fmt.Sprintf("%04x:%02x:%02x.%x",
			address.number("domain"), address.number("bus"), address.number("slot"), address.number("function"))
	case kind == "scsi" && source.get("protocol") != "iscsi":
		host := strings.TrimPrefix(source.child("adapter").get("name"), "scsi_host")
		need.Kind = SCSIDevice
		need.Name = fmt.Sprintf("%s:%d:%d:%d", host, address.number("bus"), address.number("target"), address.number("unit"))
	case kind == "scsi_host":
		need.Kind, need.Name = VhostSCSI, source.get("wwpn")
	case kind == "mdev":
		need.Kind, need.Name = MediatedDevice, address.get("uuid")
	default:
		return nil
	}
	return []Need{need}
}

// usbNameOf prefers the product, since a running guest's XML adds where libvirt has found that.
func usbNameOf(source *element) string {
	vendor, address := source.child("vendor"), source.child("address")
	switch {
	case vendor.get("id") != "":
		return fmt.Sprintf("%04x:%04x", vendor.number("id"), source.child("product").number("id"))
	case address.get("port") != "":
		return fmt.Sprintf("%d-%s", address.number("bus"), address.get("port"))
	}
	return fmt.Sprintf("%d.%d", address.number("bus"), address.number("device"))
}

// number is 0 for an attribute that is left out, as it is to libvirt.
func (e *element) number(attribute string) uint64 {
	number, _ := strconv.ParseUint(e.get(attribute), 0, 64)
	return number
}
