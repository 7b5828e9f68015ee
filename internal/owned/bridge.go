package owned

import (
	"bytes"
	"errors"
	"net"

	"github.com/vishvananda/netlink"
)

// RemoveBridge removes a bridge that Handoff made with this random address.
func RemoveBridge(name string, address net.HardwareAddr) error {
	device, err := netlink.LinkByName(name)
	if _, isGone := errors.AsType[netlink.LinkNotFoundError](err); isGone {
		return nil
	} else if err != nil {
		return err
	}
	if device.Type() != "bridge" || !bytes.Equal(device.Attrs().HardwareAddr, address) {
		return &LeftError{name, "it is not the bridge that Handoff made"}
	}
	return netlink.LinkDel(device)
}
