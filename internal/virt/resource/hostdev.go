package resource

import (
	"fmt"
	"strings"

	"handoff/internal/virt/internal/xmltree"
)

// hostDeviceOf takes the source of a <hostdev>, or of an interface that is one.
func hostDeviceOf(source *xmltree.Element) []Need {
	address := source.Child("address")
	need := Need{IsOptional: source.Get("startupPolicy") == "optional"}
	switch kind := source.Parent.Get("type"); {
	case kind == "usb", address.Get("type") == "usb":
		need.Kind, need.Name = USBDevice, usbNameOf(source)
	case kind == "pci", kind == "hostdev":
		need.Kind = PCIDevice
		need.Name = fmt.Sprintf("%04x:%02x:%02x.%x",
			address.Number("domain"), address.Number("bus"), address.Number("slot"), address.Number("function"))
	case kind == "scsi" && source.Get("protocol") != "iscsi":
		host := strings.TrimPrefix(source.Child("adapter").Get("name"), "scsi_host")
		need.Kind = SCSIDevice
		need.Name = fmt.Sprintf("%s:%d:%d:%d",
			host, address.Number("bus"), address.Number("target"), address.Number("unit"))
	case kind == "scsi_host":
		need.Kind, need.Name = VhostSCSI, source.Get("wwpn")
	case kind == "mdev":
		need.Kind, need.Name = MediatedDevice, address.Get("uuid")
	default:
		return nil
	}
	return []Need{need}
}

// usbNameOf prefers the vendor and product, since the address in a running guest's XML is only where libvirt
// has found the device.
func usbNameOf(source *xmltree.Element) string {
	vendor, address := source.Child("vendor"), source.Child("address")
	switch {
	case vendor.Get("id") != "":
		return fmt.Sprintf("%04x:%04x", vendor.Number("id"), source.Child("product").Number("id"))
	case address.Get("port") != "":
		return fmt.Sprintf("%d-%s", address.Number("bus"), address.Get("port"))
	}
	return fmt.Sprintf("%d.%d", address.Number("bus"), address.Number("device"))
}
