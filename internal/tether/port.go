package tether

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
)

// A Port is how an interface was attached to its bridge. It is read from the kernel, so that it
// also has what a network's definition or a hook has set.
type Port struct {
	Bridge string `json:"bridge"`
	// BridgeAddress tells a network of libvirt's from a later one whose bridge has the same name.
	BridgeAddress string `json:"bridge_address,omitempty"`
	IsIsolated    bool   `json:"isolated,omitempty"`
	// VLANs are all that the port is in, if FiltersVLANs.
	FiltersVLANs bool   `json:"filters_vlans,omitempty"`
	VLANs        []VLAN `json:"vlans,omitempty"`
}

// A VLAN is a port's membership of one.
type VLAN struct {
	ID         uint16 `json:"id"`
	IsNative   bool   `json:"native,omitempty"`
	IsUntagged bool   `json:"untagged,omitempty"`
}

const devices = "/sys/class/net"

// attribute returns "" for one that the device lacks.
func attribute(device, name string) string {
	text, _ := os.ReadFile(filepath.Join(devices, device, name))
	return strings.TrimSpace(string(text))
}

func setAttribute(device, name, value string) error {
	if attribute(device, name) == value {
		return nil
	}
	return os.WriteFile(filepath.Join(devices, device, name), []byte(value), 0)
}

// readPort describes a device that is on a Linux bridge.
func readPort(device netlink.Link) (port Port, err error) {
	bridge, err := netlink.LinkByIndex(device.Attrs().MasterIndex)
	if device.Attrs().MasterIndex == 0 || err != nil || bridge.Type() != "bridge" {
		return port, errors.New("it is not on a Linux bridge")
	}
	port.Bridge = bridge.Attrs().Name
	port.BridgeAddress = bridge.Attrs().HardwareAddr.String()
	port.IsIsolated = attribute(device.Attrs().Name, "brport/isolated") == "1"
	port.FiltersVLANs = attribute(port.Bridge, "bridge/vlan_filtering") == "1"
	if port.FiltersVLANs {
		port.VLANs, err = vlansOf(device)
	}
	return port, err
}

func vlansOf(device netlink.Link) (vlans []VLAN, err error) {
	all, err := netlink.BridgeVlanList()
	for _, each := range all[int32(device.Attrs().Index)] {
		vlans = append(vlans, VLAN{ID: each.Vid, IsNative: each.PortVID(), IsUntagged: each.EngressUntag()})
	}
	return vlans, err
}

// Attach puts a tap on the bridge, unless it is there. No frame passes until all its settings hold.
func (p Port) Attach(name string) error {
	tap, err := netlink.LinkByName(name)
	if err != nil {
		return fmt.Errorf("find %s: %w", name, err)
	}
	bridge, err := netlink.LinkByName(p.Bridge)
	if err != nil || bridge.Type() != "bridge" {
		return fmt.Errorf("there is no bridge %s; start its network", p.Bridge)
	}
	if tap.Attrs().MasterIndex == bridge.Attrs().Index && tap.Attrs().OperState != netlink.OperDown {
		return nil
	}
	if p.BridgeAddress != "" && p.BridgeAddress != bridge.Attrs().HardwareAddr.String() {
		return fmt.Errorf("the bridge %s belongs to another network now", p.Bridge)
	}
	if err := p.join(tap, bridge); err != nil {
		return fmt.Errorf("put %s on the bridge %s: %w", name, p.Bridge, err)
	}
	return nil
}

func (p Port) join(tap, bridge netlink.Link) error {
	if err := netlink.LinkSetDown(tap); err != nil {
		return err
	}
	if err := netlink.LinkSetMaster(tap, bridge); err != nil {
		return err
	}
	if err := netlink.LinkSetIsolated(tap, p.IsIsolated); err != nil {
		return err
	}
	if p.FiltersVLANs {
		if err := p.setVLANs(tap); err != nil {
			return err
		}
	}
	return netlink.LinkSetUp(tap)
}

func (p Port) setVLANs(tap netlink.Link) error {
	const self, master = false, true
	defaults, err := vlansOf(tap)
	for _, vlan := range defaults {
		err = errors.Join(err, netlink.BridgeVlanDel(tap, vlan.ID, vlan.IsNative, vlan.IsUntagged, self, master))
	}
	for _, vlan := range p.VLANs {
		err = errors.Join(err, netlink.BridgeVlanAdd(tap, vlan.ID, vlan.IsNative, vlan.IsUntagged, self, master))
	}
	return err
}

// TapAddress returns the address that libvirt gives the tap of an interface.
func TapAddress(nic net.HardwareAddr) net.HardwareAddr {
	address := slices.Clone(nic)
	address[0] = 0xfe
	if nic[0] == 0xfe {
		address[0] = 0xfa
	}
	return address
}

// YieldToLibvirt keeps the bridge from learning an interface's address on our tap, while the guest's own tap
// is there under macTableManager='libvirt'. libvirt adds that address whenever it resumes the guest, and fails
// if the bridge has it already. Frames for an address that is not learnt still reach our tap.
func (p Port) YieldToLibvirt(tap string, nic net.HardwareAddr) error {
	if !p.FiltersVLANs {
		return nil // libvirt turns on VLAN filtering for each bridge whose table it manages.
	}
	ports, err := os.ReadDir(filepath.Join(devices, p.Bridge, "brif"))
	if err != nil {
		return err
	}
	isManaged := slices.ContainsFunc(ports, func(port os.DirEntry) bool {
		return attribute(port.Name(), "brport/learning") == "0" &&
			attribute(port.Name(), "address") == TapAddress(nic).String()
	})
	if !isManaged {
		return setAttribute(tap, "brport/learning", "1")
	}
	if err := setAttribute(tap, "brport/learning", "0"); err != nil {
		return err
	}
	return setAttribute(tap, "brport/flush", "1")
}

// CheckForwarding fails while a bridge passes no frames of this port, as in the first seconds with STP.
func CheckForwarding(device string) error {
	const forwarding = "3"
	if attribute(device, "brport/state") != forwarding {
		return fmt.Errorf("the bridge does not forward to %s yet", device)
	}
	return nil
}
