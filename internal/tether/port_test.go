//go:build kernel

package tether

import (
	"errors"
	"net"
	"reflect"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
)

// The lab runs this in a virtual machine, since it needs a bridge that filters VLANs.
func TestTapTakesOverTheCardsPort(t *testing.T) {
	add := func(device netlink.Link) netlink.Link {
		if err := netlink.LinkAdd(device); err != nil {
			t.Fatal(err)
		}
		return device
	}
	address := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	bridge := add(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0", HardwareAddr: address}, VlanFiltering: new(true)})
	card := add(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "vnet0"}, Mode: netlink.TUNTAP_MODE_TAP})
	add(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tether0"}, Mode: netlink.TUNTAP_MODE_TAP})
	err := errors.Join(
		netlink.LinkSetMaster(card, bridge),
		netlink.LinkSetIsolated(card, true),
		netlink.BridgeVlanDel(card, 1, true, true, false, true),
		netlink.BridgeVlanAdd(card, 7, true, true, false, true),
		netlink.BridgeVlanAdd(card, 8, false, false, false, true),
	)
	if err != nil {
		t.Fatal(err)
	}
	want := Port{
		Bridge: "br0", BridgeAddress: address.String(), IsIsolated: true, FiltersVLANs: true,
		VLANs: []VLAN{{ID: 7, IsNative: true, IsUntagged: true}, {ID: 8}},
	}
	expectPort := func(name string) {
		device, err := netlink.LinkByName(name)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := ReadPort(device); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s has %+v, %v; want %+v", name, got, err, want)
		}
	}
	expectPort("vnet0")

	ofOtherNetwork := want
	ofOtherNetwork.BridgeAddress = "02:00:00:00:00:02"
	if err := ofOtherNetwork.Attach("tether0"); err == nil || !strings.Contains(err.Error(), "another network") {
		t.Errorf("a namesake of the bridge gave %v", err)
	}
	if err := want.Attach("tether0"); err != nil {
		t.Fatal(err)
	}
	expectPort("tether0")
}
